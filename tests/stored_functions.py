"""The functions whose fingerprints and results are in format_1 and format_2. Changing their code breaks those tests."""

import math

import covercube as cc


def shifted_exponential(rng, theta, n):
    return theta + rng.exponential(size=n)


def with_imported_helper(rng, theta, n):
    from stored_helper import noise

    return theta + noise(rng, n)


def smallest(sample):
    return sample.data.min()


def spread(sample):
    return sample.data.max() - sample.data.min()


def pivot(sample):
    return sample.data.min() + math.log(1 - sample.level) / sample.n, sample.data.min()


def coin(sample):
    return sample.rng.random()


@cc.vectorised
def first_response(sample):
    return 1 / (1 + sample["y"][:, 0] ** 2)


def two_arms(rng, effect, sizes, law):
    errors = [rng.normal(size=int(size)) if law == "normal" else rng.exponential(size=int(size)) - 1 for size in sizes]
    return {"control": errors[0], "treated": effect + errors[1]}


def welch(sample):
    arms = [sample["control"], sample["treated"]]
    variances = [arm.var(ddof=1) / len(arm) for arm in arms]
    df = sum(variances) ** 2 / sum(variance**2 / (len(arm) - 1) for variance, arm in zip(variances, arms, strict=True))
    return cc.Answer(estimate=arms[1].mean() - arms[0].mean(), standard_error=math.sqrt(sum(variances)), df=df)


def resampled(sample):
    control, treated = (sample.rng.choice(sample[arm], (40, len(sample[arm]))) for arm in ("control", "treated"))
    differences = treated.mean(axis=1) - control.mean(axis=1)
    return cc.Answer(estimate=differences.mean(), standard_error=differences.std())
