# The study `student_slope` in SimDesign, for Wald and r: BFGS with an analytic gradient, from one start each.
# It prints its CPU seconds, without R's start, and the two coverages at 95%.
suppressMessages(library(SimDesign))

X <- cbind(1, c(0.31, 0.62, 1.05, 1.84, 4.27))
nu <- 7

standardised <- function(theta, y) drop(y - X %*% theta[1:2]) / exp(theta[3])
loss <- function(theta, y) (nu + 1) / 2 * sum(log1p(standardised(theta, y)^2 / nu)) + length(y) * theta[3]
gradient <- function(theta, y) {
  z <- standardised(theta, y)
  pull <- (nu + 1) * z / (nu + z^2)
  c(-drop(pull %*% X) / exp(theta[3]), length(y) - sum(pull * z))
}
without_slope <- function(free) c(free[1], 0, free[2])

Generate <- function(condition, fixed_objects) 1 + rt(nrow(X), condition$df)

Analyse <- function(condition, dat, fixed_objects) {
  line <- .lm.fit(X, dat)
  start <- c(line$coefficients, log(sqrt(mean(line$residuals^2))))
  full <- optim(start, loss, gradient, y = dat, method = "BFGS", hessian = TRUE)
  held <- optim(
    c(mean(dat), log(sd(dat))),
    function(free) loss(without_slope(free), dat),
    function(free) gradient(without_slope(free), dat)[-2],
    method = "BFGS"
  )
  squares <- c(wald = full$par[2]^2 / solve(full$hessian)[2, 2], r = 2 * (held$value - full$value))
  pchisq(squares, 1, lower.tail = FALSE)
}

Summarise <- function(condition, results, fixed_objects) 1 - EDR(results, alpha = 0.05)

spent <- system.time(
  out <- runSimulation(
    createDesign(df = nu), as.integer(commandArgs(TRUE)), Generate, Analyse, Summarise,
    seed = 1, save = FALSE, verbose = FALSE
  )
)
cat(spent[["user.self"]] + spent[["sys.self"]], out$wald, out$r)
