"""Lists the laws by name, for each place where a study file can name one."""

from covercube.distributions.base import Law
from covercube.distributions.bernoulli import BERNOULLI
from covercube.distributions.beta import BETA
from covercube.distributions.binomial import BINOMIAL
from covercube.distributions.gamma import EXPONENTIAL, GAMMA
from covercube.distributions.gumbel import GUMBEL
from covercube.distributions.inverse_gaussian import INVERSE_GAUSSIAN
from covercube.distributions.logistic import LOGISTIC
from covercube.distributions.lognormal import LOGNORMAL
from covercube.distributions.negative_binomial import NEGATIVE_BINOMIAL
from covercube.distributions.normal import NORMAL
from covercube.distributions.poisson import POISSON
from covercube.distributions.student import CAUCHY, STUDENT
from covercube.distributions.uniform import UNIFORM
from covercube.distributions.weibull import WEIBULL

LAWS: tuple[Law, ...] = (
    NORMAL,
    LOGNORMAL,
    UNIFORM,
    EXPONENTIAL,
    GAMMA,
    INVERSE_GAUSSIAN,
    STUDENT,
    LOGISTIC,
    GUMBEL,
    CAUCHY,
    BERNOULLI,
    WEIBULL,
    BETA,
    BINOMIAL,
    POISSON,
    NEGATIVE_BINOMIAL,
)
FOR_COVARIATES = {law.name: law for law in LAWS if law.draw}
FOR_ERRORS = {law.name: law for law in LAWS if law.errors}
FOR_SAMPLES = {law.name: law for law in LAWS if law.sample}
FOR_RESPONSES = {law.name: law.response for law in LAWS if law.response}
