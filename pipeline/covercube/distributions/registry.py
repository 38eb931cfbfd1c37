"""The laws by name, for each place where a study file can name one."""

from covercube.distributions.base import Law
from covercube.distributions.bernoulli import BERNOULLI
from covercube.distributions.gamma import EXPONENTIAL, GAMMA
from covercube.distributions.gumbel import GUMBEL
from covercube.distributions.inverse_gaussian import INVERSE_GAUSSIAN
from covercube.distributions.logistic import LOGISTIC
from covercube.distributions.lognormal import LOGNORMAL
from covercube.distributions.normal import NORMAL
from covercube.distributions.student import CAUCHY, STUDENT
from covercube.distributions.uniform import UNIFORM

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
)
FOR_COVARIATES = {law.name: law for law in LAWS if law.draw}
FOR_ERRORS = {law.name: law for law in LAWS if law.errors}
FOR_SAMPLES = {law.name: law for law in LAWS if law.sample}
