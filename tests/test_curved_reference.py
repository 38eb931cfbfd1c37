"""The three built-in curved models against closed forms and quadrature."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import covercube as cc
from covercube.methods.barndorff_nielsen import modified_root
from covercube.methods.inversion import confidence_sets
from covercube.methods.registry import METHODS
from support import CURVED, assert_covers, design_of, pieces, reference, simulate, symmetric_difference

REFERENCE = reference("curved")
DESIGNS = REFERENCE["coverage"]["designs"]


def settings_of(entry):
    settings = dict(entry["settings"])
    if entry["model"] == "parabola":
        n = settings["n1"] + settings["n2"]
        return n, {"sigma2": settings["sigma2"], "share": settings["n1"] / n}
    n = settings.pop("n")
    return n, settings | ({"szz": settings.pop("sum_z2") / n} if "sum_z2" in settings else {})


def study_of(entry, replications=1, theta=None, methods=CURVED, **ancillary):
    n, settings = settings_of(entry)
    settings.pop("sum_z2", None)
    grid = {"theta": entry["theta"] if theta is None else theta, "n": n}
    ancillary["name"] = entry["ancillary"]
    return cc.Study(
        model=entry["model"],
        grid=grid,
        settings=settings,
        methods=methods,
        replications=replications,
        ancillary=ancillary,
    )


def observed(point):
    """A model and data that have the point's sufficient statistic."""
    (n, settings), t = settings_of(point), point["t"]
    settings.pop("sum_z2", None)
    model = cc.Model(**cc.Model.load(point["model"])._definition.table, settings=settings)
    if point["model"] == "parabola":
        return model, {"x": [t[0]] * point["settings"]["n1"], "y": [t[1]] * point["settings"]["n2"]}
    linear, squares = t if point["model"] == "keynes" else t[::-1]
    mean, noise = linear / n / np.sqrt(settings["szz"]), stats.zscore(np.arange(n))
    return model, {"w" if point["model"] == "keynes" else "y": mean + noise * np.sqrt(squares / n - mean**2)}


@pytest.mark.parametrize("point", REFERENCE["points"], ids=lambda point: f"{point['model']} {point['label']}")
def test_points_match_reference(point):
    from covercube.inference.question import Question

    result = cc.infer(*observed(point), methods=CURVED, null=point["theta0"], ancillary=point["ancillary"])
    assert result.estimates["theta"] == pytest.approx(point["mle"], abs=1e-6)
    assert result.ancillary == pytest.approx({"affine": point["a_affine"], "signed_lr": point["a_signed_lr"]}, abs=1e-6)
    with np.errstate(all="ignore"):
        test = Question.of(*observed(point)).observe("theta", 0, point["ancillary"]).samples.test(point["theta0"])
        assert test.root[0] == pytest.approx(point["r"], abs=1e-6)
        if point["rstar"] is not None:
            assert modified_root(test)[0][0] == pytest.approx(
                point["rstar"], abs=1e-4 if abs(point["r"]) < 0.01 else 1e-6
            )
    assert (result.methods["barndorff_nielsen"].status == "fallback") == (point["rstar"] is None)
    for name, found in result.methods.items():
        assert found.p_value == pytest.approx(point["p_value"][name], abs=1e-4), name
        expected = pieces(point["set"][name])
        if METHODS[name].erratic:
            assert symmetric_difference(found.set.pieces, expected) < 2e-3, name
        else:
            np.testing.assert_allclose(found.set.pieces, expected, atol=1e-3, err_msg=name)


@pytest.mark.slow
@pytest.mark.parametrize("entry", DESIGNS, ids=lambda entry: f"{entry['model']} {entry['theta']} {entry['ancillary']}")
def test_marginal_and_binned_coverage_match_quadrature(entry):
    fit, results = simulate(study_of(entry, 150_000))
    bins = np.digitize(fit["ancillary"], entry["bin_edges"][1:-1])
    for name, arrays in results.items():
        assert_covers(arrays["p_value"], entry["marginal"][name], entry["marginal_se"][name], name=name)
        assert np.mean(arrays["status"] == 1) == pytest.approx(entry["undefined_rate"][name], abs=0.005)
        for place, expected in enumerate(entry["binned"][name]):
            if np.sum(bins == place) > 100:
                assert_covers(
                    arrays["p_value"][bins == place],
                    expected,
                    slack=entry["binned_error"],
                    name=f"{name}, bin {place}",
                )


@pytest.mark.slow
@pytest.mark.parametrize("entry", DESIGNS, ids=lambda entry: f"{entry['model']} {entry['theta']} {entry['ancillary']}")
def test_coverage_at_fixed_a_matches_quadrature(entry, run):
    cube = run(study_of(entry, 8000, given=entry["at_fixed_a"]["a"])).sel(level=0.95).squeeze(["theta", "n"])
    assert (cube.bin_count == 8000).all() and "marginal_coverage" not in cube
    for name in CURVED:
        expected, own = (
            np.array(entry["at_fixed_a"][name]),
            cube.sel(ci_method=name, a=entry["at_fixed_a"]["a"]),
        )
        np.testing.assert_allclose(own.quadrature_coverage, expected, atol=1e-3, err_msg=name)
        assert (abs(own.coverage - expected) <= 4 * np.sqrt(expected * (1 - expected) / 8000) + 5e-4).all(), name
    law = entry["conditional_law"]
    for name in ("pstar", "pstarstar"):
        np.testing.assert_allclose(
            cube.density_ks.sel(density=name, a=law["a"]), law[f"ks_{name}"], atol=2 / np.sqrt(8000)
        )


@pytest.mark.parametrize("entry", DESIGNS, ids=lambda entry: f"{entry['model']} {entry['theta']} {entry['ancillary']}")
def test_exact_density_has_the_reference_quantiles_and_total(entry):
    (n, settings), law = settings_of(entry), entry["conditional_law"]
    settings.pop("sum_z2", None)
    where = {
        "theta": entry["theta"],
        "n": n,
        "settings": settings,
        "ancillary": entry["ancillary"],
        "kind": "exact",
    }
    place = int(np.argmax(law["density_of_a"]))
    where["a"] = law["a"][place]
    shares = cc.density(entry["model"], law["mle_quantiles"][place], cumulative=True, **where)
    np.testing.assert_allclose(shares, law["quantile_levels"], atol=2e-3)
    assert 1 / cc.norming_constant(entry["model"], **where) == pytest.approx(law["density_of_a"][place], rel=1e-3)


@pytest.mark.parametrize("entry", [DESIGNS[0], DESIGNS[2], DESIGNS[5], DESIGNS[6]], ids=lambda entry: entry["model"])
def test_tabulated_pstarstar_moves_coverage_by_less_than_1e_4(entry):
    count = 40_000
    with np.errstate(all="ignore"):
        samples = design_of(study_of(entry)).simulate(range(count))
        tabulated = METHODS["pstarstar"].answer(samples.test(float(entry["theta"]))).p_value
        near = np.flatnonzero(np.abs(tabulated - 0.05) < 0.01)
        integrated = METHODS["pstarstar"].answer(samples.test(np.full(len(near), float(entry["theta"])), near)).p_value
    # Coverage moves by the error in the p-value times the p-values' density at the level.
    assert 0 < np.abs(tabulated[near] - integrated).mean() * len(near) / count / 0.02 < 1e-4


@given(st.floats(-4, 4).filter(lambda value: abs(value) > 1e-6), st.floats(-3, 8))
def test_parabola_estimate_is_the_root_of_its_cubic(first, second):
    roots = np.roots([1, 0, 1 / 8 - second, -first / 8])
    expected = next(root.real for root in roots if abs(root.imag) < 1e-9 and root.real * first > 0)
    result = cc.infer("parabola", {"x": [first] * 10, "y": [second] * 40}, methods=["wald"])
    assert result.estimates["theta"] == pytest.approx(expected, abs=1e-7)


def test_conditional_sampler_agrees_with_rejection_and_avoids_the_gap():
    free, _ = simulate(study_of(DESIGNS[2], 2_000_000, methods=["wald"]))
    drawn, _ = simulate(study_of(DESIGNS[2], 50_000, methods=["wald"], given=[-0.5]))
    kept = free["estimate"][np.abs(free["ancillary"] + 0.5) < 0.004]
    assert len(kept) > 3000 and stats.ks_2samp(kept, drawn["estimate"]).pvalue > 0.001
    assert np.abs(drawn["estimate"]).min() >= np.sqrt(0.25 - 1 / 16) - 1e-9


def test_impossible_ancillary_is_refused(run, tmp_path):
    with pytest.raises(cc.InputError, match=r"a = 0.5 cannot occur.*0.1"):
        run(study_of(DESIGNS[6], 10, given=[0.5]))
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize("entry", [DESIGNS[2], DESIGNS[5], DESIGNS[8]], ids=lambda entry: entry["model"])
def test_simulated_sets_agree_with_p_values(entry):
    study = study_of(entry, 300).replace(sets=True, levels=[0.95])
    for name, arrays in simulate(study)[1].items():
        clear = np.abs(arrays["p_value"] - 0.05) > 1e-3
        assert (
            np.mean((arrays["covered"][0] == 1)[clear] != (arrays["p_value"] > 0.05)[clear])
            <= 0.004 * METHODS[name].erratic
        ), name
    with np.errstate(all="ignore"):
        samples = design_of(study).simulate(range(40))
        for name in CURVED:
            rows, lower, upper = confidence_sets(METHODS[name], samples, [0.95])[0]
            rows, ends = np.tile(rows, 2), np.concatenate([lower, upper])
            smooth = np.isfinite(ends) & (np.abs(ends - 1) > 1e-6)
            p_values = METHODS[name].answer(samples.test(ends[smooth], rows[smooth])).p_value
            # The sets of r* and Lugannani-Rice also end at jumps, where Q changes sign.
            assert np.quantile(np.abs(p_values - 0.05), 0.5 if METHODS[name].erratic else 1) < 5e-4, name


@pytest.mark.slow
@pytest.mark.parametrize("entry", REFERENCE["coverage"]["set_shapes"], ids=lambda entry: str(entry["theta"]))
def test_shapes_of_sets_match_quadrature(entry, run):
    cube = run(study_of(entry, 2000, methods=["pstarstar"]).replace(sets=True, levels=[0.95]))
    expected = entry["two_pieces"] + entry["more"]
    assert cube.marginal_disjoint_rate.item() == pytest.approx(
        expected, abs=4 * np.sqrt(expected * (1 - expected) / 2000) + 0.005
    )
    assert cube.marginal_unbounded_rate.item() == 0


@pytest.mark.parametrize("entry", REFERENCE["coverage"]["ancillarity"], ids=lambda entry: entry["model"])
def test_ancillary_ks_matches_quadrature(entry, run):
    cube = run(study_of(entry, 40_000, methods=["wald"]))
    for first, second, distance in entry["ks_between"]:
        assert cube.ancillary_ks.sel(theta=first, other_theta=second).item() == pytest.approx(
            distance, abs=0.003 + 4 * np.sqrt(0.5 / 40_000)
        )
