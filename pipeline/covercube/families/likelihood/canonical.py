"""The likelihood family's canonical parameter φ, which Q is made of (`profile/departure.py`).

φ(θ) = Σ_i J_i(θ̂)' t_i(θ). J_i holds the slopes of observation i's predictors in θ, and t_i is the law's own term for
that observation, which depends on its predictors both at θ and at θ̂. Its formula is the method `canonical` of the law
in `distributions/`, and `law_source.py` compiles that into the function at the address `part.canonical`.

For a continuous law t_i = V ∂l_i/∂y. For a count it is the covariance under θ̂ of l_i(θ) with the score at θ̂. In a
logistic regression that gives φ = X'ŴXβ, so Q = (ψ̂ - ψ) √(det j(θ̂) / det j_λλ(θ̂_ψ)).
"""

import math

from covercube.families.likelihood.likelihood import call_on_part, chain_matrix, chain_vector
from covercube.families.likelihood.workspace import FITTED_ROWS, PREDICTORS, RowLikelihood
from covercube.numerics.arrays import Array
from covercube.numerics.compiling import helper
from covercube.numerics.linear import copy


@helper
def fix_directions_at_fit(likelihood: RowLikelihood, information: Array, fitted_slopes: Array) -> None:
    """At θ̂, keep the predictors, and put J in `fitted_slopes`. Each slope is divided by √j_aa, which cancels in Q."""
    for k in range(PREDICTORS):
        copy(likelihood.predictors[k], likelihood.rows[FITTED_ROWS + k])
    for part in likelihood.parts:
        for place, term in enumerate(likelihood.terms[part.first_term : part.last_term]):
            unit = 1 / math.sqrt(information[term.parameter, term.parameter])
            slopes = likelihood.slopes[place][part.start : part.stop]
            kept = fitted_slopes[place][part.start : part.stop]
            for i in range(len(kept)):
                kept[i] = slopes[i] * unit


@helper
def canonical(likelihood: RowLikelihood, fitted_slopes: Array, theta: Array, phi: Array, phi_theta: Array) -> None:
    """Fill in φ and φ_θ at the point that was evaluated last."""
    terms = likelihood.phi
    for index, part in enumerate(likelihood.parts):
        call_on_part(likelihood, part.canonical, index, theta, terms.rows)
    chain_vector(likelihood, terms.vector, fitted_slopes, phi)
    chain_matrix(likelihood, terms.matrix, fitted_slopes, False, phi_theta)
