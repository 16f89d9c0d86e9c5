"""Saved results open whole, and hold only plain data beside the public classes."""

import io
import pickle
import pickletools
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from panel_data import KINDS, build, make_panel, noisy_effects

from orthofe import OrthoError, OrthoLogit, OrthoNLS, OrthoResults
from orthofe.results import saving

DATA = make_panel()
SAVED = Path(__file__).parents[1] / "saved"


def reopened(result, **options):
    file = io.BytesIO()
    result.save(file, **options)
    file.seek(0)
    return OrthoResults.load(file)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"split": "random", "n_splits": 2, "first_step": "shrink"},
        {"cov_type": "cluster", "cov_kwds": {"groups": "region"}},
    ],
)
@pytest.mark.parametrize("kind", KINDS)
def test_every_member_survives(kind, options):
    data = make_panel(kind)
    data.loc[3, "region"] = np.nan
    result = build(kind, data, offset="z").fit(**options)
    loaded = reopened(result)
    assert str(loaded.summary()) == str(result.summary())
    for member in (
        lambda r: r.fixed_effects,
        lambda r: r.predict(data),
        lambda r: r.cov_params(),
        lambda r: r.get_margeff().summary_frame(),
        lambda r: r.wald_test_terms().table,
        lambda r: r.model.fit(**options).params,
    ):
        pd.testing.assert_frame_equal(pd.DataFrame(member(loaded)), pd.DataFrame(member(result)))


def test_a_local_function_does_not_stop_saving():
    def squash(values):
        return np.tanh(values)

    formula = OrthoLogit.from_formula("y ~ squash(x) + C(t) | id", DATA)
    function = OrthoNLS(
        DATA.y,
        DATA[["x"]],
        lambda a, b, x: a + squash(b * x),
        groups=DATA.id,
        effects="a",
        start={"b": 0.1},
    )
    for result in (formula.fit(first_step=noisy_effects(DATA)), function.fit()):
        np.testing.assert_array_equal(
            reopened(result).get_margeff().margeff, result.get_margeff().margeff
        )


def test_another_process_opens_it_and_names_a_missing_function(tmp_path):
    def squash(values):
        return np.tanh(values)

    result = OrthoLogit.from_formula("y ~ squash(x) | id", DATA).fit()
    result.save(tmp_path / "fit.pickle")
    script = """
import sys, numpy, orthofe
result = orthofe.OrthoResults.load(sys.argv[1])
print(result.params.item(), result.fittedvalues.sum(), result.get_average("a").params.item())
try:
    result.get_margeff()
except orthofe.OrthoError as error:
    assert "'squash'" in str(error)
    squash = numpy.tanh
    print(result.get_margeff().margeff[0])
"""
    output = subprocess.run(
        [sys.executable, "-c", script, tmp_path / "fit.pickle"], capture_output=True, check=True
    )
    expected = [
        result.params.item(),
        result.fittedvalues.sum(),
        result.get_average("a").params.item(),
    ]
    np.testing.assert_allclose(
        np.array(output.stdout.split(), float), [*expected, *result.get_margeff().margeff]
    )


@pytest.mark.parametrize("kind", KINDS)
def test_removing_data_keeps_the_summary_and_no_rows(kind):
    model = build(kind, make_panel(kind, 2000))
    result = model.fit(cov_type="cluster", cov_kwds={"groups": "region"})
    text, loaded = str(result.summary()), reopened(result, remove_data=True)
    assert len(pickle.dumps(loaded)) < 5_000
    assert str(loaded.summary()) == text and loaded.t_test(np.eye(len(loaded.params))).pvalue.size
    with pytest.raises(OrthoError, match="data were removed"):
        loaded.get_margeff()
    assert model.fit().converged


def test_only_the_public_classes_are_named_in_a_file():
    result = build("logit", DATA, fe_formula="1 + t").fit()
    saved = pickle.dumps([result, result.get_margeff(), result.bootstrap(2)], protocol=2)
    named = {
        name.split()[1]
        for op, name, _ in pickletools.genops(saved)
        if op.name == "GLOBAL" and "orthofe" in name
    }
    assert named == {"OrthoLogit", "OrthoResults", "MarginalEffects", "BootstrapResults"}
    assert b"patsy" not in saved


def test_a_later_format_is_refused_with_advice():
    state = build("logit", DATA).fit()._results.__getstate__()
    with pytest.raises(OrthoError, match="format 99.*Upgrade"):
        object.__new__(OrthoResults).__setstate__({**state, "format": 99})


@pytest.mark.filterwarnings("error:Solving the saved model", "ignore:Each of")
@pytest.mark.parametrize("path", sorted(SAVED.glob("format-*.pickle")))
def test_files_of_every_format_open_whole(path):
    """Each file holds results beside what they gave when it was written."""
    for result, effects, expected in pickle.loads(path.read_bytes()):
        np.testing.assert_array_equal(result.params, expected["params"])
        np.testing.assert_array_equal(result.bse, expected["bse"])
        np.testing.assert_array_equal(effects.margeff, expected["margeff"])
        np.testing.assert_allclose(result.get_margeff().margeff, expected["margeff"], rtol=1e-4)
        predicted = result.predict(result.model.data.frame).loc[result.fittedvalues.index]
        np.testing.assert_allclose(predicted, expected["fitted"], rtol=1e-6)
        assert result.model.endog_names in str(result.summary()) + str(effects.summary())


@pytest.mark.filterwarnings("ignore::orthofe.OrthoWarning")
@pytest.mark.parametrize("path", sorted(SAVED.glob("objects-*.pickle")))
def test_every_other_object_of_every_format_opens_whole(path):
    saved = pickle.loads(path.read_bytes())
    model, params = saved.pop("model")
    np.testing.assert_allclose(model.fit().params, params, rtol=1e-6)
    for value, expected in saved.values():
        if isinstance(value, pd.DataFrame):
            np.testing.assert_equal(value.to_dict() | value.attrs, expected)
        else:
            assert set(expected.split()) - set(str(value.summary()).split()) <= {"=" * 78}
    assert len(saved["leave-out"][0].attrs["pruned_rows"]) == 1
    assert saved["path"][0].results["full"].get_margeff().params.notna().all()


def test_every_field_that_is_saved_is_listed():
    model = build("logit", DATA)
    result = model.fit()
    parts = {
        "sample": model._spec.sample,
        "options": result._options,
        "record": result._record,
        "AverageResults": result.get_average("a"),
        "MarginalEffects": result.get_margeff(),
        "OrderPath": model.fit_path([2]),
        "BootstrapResults": result.bootstrap(2),
    }
    assert parts.keys() == saving.KEYS.keys()
    for part, value in parts.items():
        fields = getattr(value, "__dataclass_fields__", vars(value))
        assert saving.saved(part, vars(value)).keys() == fields.keys(), part
