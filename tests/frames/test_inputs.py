"""Awkward inputs: each gives the right result, or an error that says what to do."""

import copy
import datetime
import io
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import point, quiet, study_of
from numpy.testing import assert_allclose

import km2s
from km2s import Analytic, Bootstrap, DataError
from km2s.frames import _source
from km2s.functionals import CDF, Lorenz, Mean, Quantile, Restrict, RestrictedMean

N = 120


def value(data, **options):
    return point(study_of(data, **{"covariates": ["x", "region"]} | options), RestrictedMean(15))


def words(no, yes):
    return lambda column: column.map({0: no, 1: yes})


@pytest.mark.parametrize("role", ["event", "treatment"])
@pytest.mark.parametrize(
    "recode",
    [
        *(
            lambda c, t=t: c.astype(t)
            for t in (
                bool,
                float,
                "int8",
                "float32",
                "Int64",
                "boolean",
                "category",
                str,
                "string",
                object,
                "bool[pyarrow]",
            )
        ),
        words("no", "yes"),
        words(" FALSE", "True "),
        words("0.0", " 1"),
        words(False, "Yes"),
        words(b"0", b"1"),
        lambda c: words("No", "Yes")(c).astype(pd.CategoricalDtype(["Yes", "No"], ordered=True)),
    ],
)
def test_every_spelling_of_a_binary_column(df, role, recode):
    assert value(df.assign(**{role: recode(df[role])})) == value(df)


@pytest.mark.parametrize(
    ("role", "recode", "message"),
    [
        ("event", lambda c: c + 1, r"1 \(\d+ rows\), 2 .*ended=<"),
        ("event", words("alive", "dead"), r'"alive".*ended=<'),
        ("treatment", lambda c: c + 1, "treated=<.*control=<"),
        ("treatment", lambda c: c.index % 3, "3 values: 0 .*, 1 .*, 2"),
    ],
)
def test_other_codings_are_refused_with_the_remedy(df, role, recode, message):
    with pytest.raises(DataError, match=message):
        value(df.assign(status=recode(df[role])), **{role: "status"})


@pytest.mark.parametrize("name", ["time", "event", "treatment", "x", "region", "w", "id", "site"])
@pytest.mark.parametrize("gap", [np.nan, None, pd.NA, "", "  ", np.inf, pd.NaT])
def test_missing_values_are_counted_and_dropped_only_on_request(df, name, gap):
    df, options = (
        df.assign(w=1 + df.x / 50, id=df.index // 2, site=1),
        {"weights": "w", "cluster": "id", "strata": "site"},
    )
    holed = df.astype({name: object})
    holed.loc[[3, 5], name] = gap
    with pytest.raises(DataError, match=f"2 in '{name}'.*row 3.*missing=\"drop\""):
        value(holed, **options)
    assert value(holed, missing="drop", **options) == value(df.drop([3, 5]), **options)


@pytest.mark.parametrize(
    "holed",
    [
        lambda v: pl.Series([None, *v[1:]]),
        lambda v: pl.Series([np.nan, *v[1:]], dtype=pl.Float64),
        lambda v: pa.array([None, *v[1:]]),
        lambda v: pa.chunked_array([[None, *v[1:]]]),
        lambda v: pd.array([None, *v[1:]], dtype="Int64"),
        lambda v: pd.Series([None, *v[1:]], dtype="Float64"),
        lambda v: np.ma.masked_array(v, np.arange(N) == 0),
        lambda v: [None, *v[1:]],
        lambda v: pd.Series([None, *v[1:]], dtype="category"),
    ],
)
def test_every_librarys_null_is_missing(df, holed):
    result = study_of(df, event=holed(df.event.tolist()), missing="drop").effect(
        CDF(5), inference=Analytic()
    )
    assert result.estimate == point(study_of(df[1:]), CDF(5))
    assert (result.facts["dropped"], result.facts["rows"]) == (1, N - 1)
    assert "1 of 120 rows was dropped" in str(result)
    assert result.influence.shape == (N,)
    assert result.influence[0] == 0


def test_unused_columns_never_matter(df):
    junk = pd.DataFrame({"a": [[1]] * N, "b": np.nan, 7: 1j}).rename(columns={"b": "a"})
    assert value(pd.concat([df, junk], axis=1)) == value(df)
    assert value({**df, "short": [1]}) == value(df)
    with pytest.raises(DataError, match="2 columns are called 'x'"):
        value(pd.concat([df, df.x], axis=1))


@pytest.mark.parametrize("name", ["time", "x"])
@pytest.mark.parametrize(
    "recode", [str, " {} ".format, "{:e}".format, "\xa0{}".format, lambda v: Decimal(str(v))]
)
def test_numbers_that_arrived_as_text(df, name, recode):
    assert value(df.assign(**{name: df[name].map(recode)})) == value(df)


@pytest.mark.parametrize("name", ["time", "x"])
@pytest.mark.parametrize("text", ["12,5", "1 200", "n/a", "$40", "1_000", "<5"])
@pytest.mark.parametrize("rows", [1, 80])
def test_text_that_is_nearly_a_number_is_quoted(df, name, text, rows):
    df = df.astype({name: str})
    df.loc[: rows - 1, name] = text
    with pytest.raises(DataError, match=f"'{name}'.* {rows} of its 120") as caught:
        value(df)
    assert repr(text) in str(caught.value)


@pytest.mark.parametrize("template", ["{},5", "{} kg", "id-{}", "2020-01-{}"])
def test_a_column_is_never_a_category_with_a_level_for_each_row(df, template):
    with pytest.raises(DataError, match="'x'"):
        value(df.assign(x=df.index.map(template.format)))


def test_labels_that_differ_in_case_or_spaces_are_one_category(df):
    messy = df.assign(region=np.where(df.index % 2, df.region.str.upper(), " " + df.region))
    assert_allclose(value(messy), value(df))
    assert_allclose(value(messy.replace({"EAST": "ＥＡＳＴ"})), value(df))
    assert "merged" in str(study_of(messy, covariates=["region"]).effect(CDF(5), inference=None))


def test_a_category_that_may_mean_missing_warns(df):
    with pytest.warns(km2s.Km2sWarning, match=r"\['NA'\] in \d+ rows"):
        value(df.replace({"east": "NA"}))


def test_a_declared_category_of_numbers_gets_dummies(df):
    codes = df.region.map({"north": 1, "south": 2, "east": 7})
    assert_allclose(value(df.assign(region=codes.astype("category"))), value(df))
    assert abs(value(df.assign(region=codes)) - value(df)) > 1e-4


@pytest.mark.parametrize(
    "convert",
    [
        lambda t: t,
        lambda t: t.astype("timedelta64[s]"),
        pl.from_pandas,
        lambda t: [v.to_pytimedelta() for v in t],
        pa.array,
    ],
)
def test_timedeltas_are_days(df, convert):
    result = study_of(df, time=convert(pd.to_timedelta(df.time, "D"))).effect(
        RestrictedMean(15), inference=None
    )
    assert result.estimate == point(study_of(df), RestrictedMean(15))
    assert "read as days" in " ".join(result.notes)


@pytest.mark.parametrize(
    "convert",
    [
        lambda t: t,
        lambda t: t.dt.date,
        lambda t: t.dt.tz_localize("UTC"),
        lambda t: t.astype(str),
        lambda t: pl.from_pandas(t).dt.date(),
    ],
)
def test_dates_are_refused_with_the_remedy(df, convert):
    with pytest.raises(DataError, match="[Ss]ubtract the start"):
        value(df, time=convert(pd.Timestamp("2020-01-01") + pd.to_timedelta(df.x, "D")))


def test_a_time_in_single_precision_is_the_decimal_that_was_stored(df):
    df = df.assign(time=(df.time * 2 / 10).round(1))
    grid = CDF(np.arange(1, 30) / 10)
    assert_allclose(
        point(study_of(df.astype({"time": "float32"})), grid), point(study_of(df), grid)
    )


def test_names(df):
    with pytest.raises(DataError, match="no column 'Regoin'.*Did you mean 'region'"):
        value(df, covariates=["Regoin"])
    with pytest.raises(DataError, match="Did you mean 'region'"):
        value(df, covariates="x + C(regoin)")
    odd = df.rename(columns={"time": "durée (mois)", "x": "年齢", "region": "print('run') or 1/0"})
    assert value(odd, time="durée (mois)", covariates=["年齢", "print('run') or 1/0"]) == value(df)
    with pytest.raises(DataError, match="no column 'I\\(x\\*\\*2\\)'"):
        value(df, covariates=["I(x**2)"])
    with pytest.raises(DataError, match="is the outcome"):
        value(df, covariates=["time"])


@pytest.mark.parametrize("convert", [lambda d: d, pl.from_pandas, lambda d: d.to_dict("list")])
def test_formulas(df, convert):
    df = df.assign(
        square=df.x**2,
        log=np.log(df.x),
        code=df.region.factorize()[0],
        **{"my age": df.x.astype(str)},
    )
    for formula, names in (
        ("x + I(x**2) + C(region)", ["x", "square", "region"]),
        ("poly(x, 2) + C(code)", ["x", "square", "region"]),
        ("np.log(x) + region - 1", ["log", "region"]),
        ("`my age` + log", ["x", "log"]),
        ("center(x) + C(region, contr.sum)", ["x", "region"]),
        ("x", ["x"]),
        ("1", []),
    ):
        assert_allclose(
            value(convert(df), covariates=formula), value(df, covariates=names), atol=1e-9
        )


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("treatment ~ x", "right-hand side"),
        ("x +* region", "cannot be read"),
        ("np.log(x - 30)", "infinite in"),
        ("nothing(x)", "nothing"),
        (".", "formula"),
    ],
)
def test_bad_formulas(df, formula, message):
    with pytest.raises(DataError, match=message):
        value(df, covariates=formula)


def test_missing_values_in_a_formula_follow_the_same_rule(df):
    holed = df.assign(x=df.x.where(df.index > 0))
    with pytest.raises(DataError, match="1 in 'x'"):
        value(holed, covariates="x * region")
    assert value(holed, covariates="x * region", missing="drop") == value(
        df[1:], covariates="x * region"
    )


def test_columns_must_line_up(df):
    with pytest.raises(DataError, match="index differs"):
        value(df, event=df.event[::-1])
    with pytest.raises(DataError, match="index differs"):
        value({**df, "event": df.event[::-1]})
    with pytest.raises(DataError, match="119 values.*120 rows"):
        value(df, event=df.event.to_numpy()[1:])
    for wrong in (1, None, np.ones((N, 2)), np.array(1), df[["event"]]):
        with pytest.raises(DataError, match="a row"):
            value(df, event=wrong)
    shuffled = df.sample(frac=1, random_state=0)
    assert_allclose(value(shuffled, event=shuffled.event == 1), value(df))


def read_only(df):
    arrays = {name: df[name].to_numpy().copy() for name in df}
    for array in arrays.values():
        array.flags.writeable = False
    return arrays


def saved(write, read):
    def convert(df):
        file = io.BytesIO()
        write(df, file)
        return read(io.BytesIO(file.getvalue()))

    return convert


def spreadsheet_csv(df, file):
    """As a spreadsheet saves it: a byte-order mark, TRUE and FALSE, and CRLF."""
    df.assign(event=words("FALSE", "TRUE")(df.event)).to_csv(
        file, index=False, encoding="utf-8-sig", lineterminator="\r\n"
    )


def mixed_excel(df, file):
    """Some numbers are stored as text."""
    df.assign(x=[str(v) if i % 3 else v for i, v in enumerate(df.x)]).to_excel(file, index=False)


def labelled_stata(df, file):
    labels = {"treatment": {0: "No", 1: "Yes"}}
    df.astype({"time": "float32", "treatment": "int8", "region": "category"}).to_stata(
        file, value_labels=labels
    )


@pytest.mark.parametrize(
    ("convert", "kind"),
    [
        (pl.from_pandas, pl.DataFrame),
        (lambda d: pl.from_pandas(d).lazy(), pl.DataFrame),
        (
            lambda d: pl.from_pandas(d).cast(
                {"region": pl.Categorical, "x": pl.UInt8, "time": pl.Decimal(6, 1)}
            ),
            pl.DataFrame,
        ),
        (
            lambda d: pl.from_pandas(d).cast(
                {"region": pl.Enum(["south", "west", "east", "north"])}
            ),
            pl.DataFrame,
        ),
        (pa.Table.from_pandas, pa.Table),
        (lambda d: pa.Table.from_pandas(d.astype({"region": "category"})), pa.Table),
        (lambda d: d.to_dict("list"), dict),
        (read_only, dict),
        (lambda d: d.astype({"x": "int8", "time": "float32"}), pd.DataFrame),
        (lambda d: d.convert_dtypes(), pd.DataFrame),
        (lambda d: d.convert_dtypes(dtype_backend="pyarrow"), pd.DataFrame),
        (saved(spreadsheet_csv, pd.read_csv), pd.DataFrame),
        (saved(spreadsheet_csv, pl.read_csv), pl.DataFrame),
        (saved(spreadsheet_csv, lambda f: pd.read_csv(f, dtype=str)), pd.DataFrame),
        (saved(mixed_excel, lambda f: pd.read_excel(f, dtype=object)), pd.DataFrame),
        (saved(mixed_excel, pl.read_excel), pl.DataFrame),
        (saved(labelled_stata, pd.read_stata), pd.DataFrame),
    ],
)
def test_every_kind_of_frame_gives_the_same_result_in_kind_and_is_left_alone(df, convert, kind):
    data = convert(df)
    before = copy.deepcopy(data)
    result = study_of(data, covariates=["x", "region"]).effect(RestrictedMean(15), inference=None)
    assert_allclose(result.estimate, value(df), atol=1e-10)
    assert isinstance(result.to_frame(), kind)
    if isinstance(data, dict):
        assert all(np.array_equal(data[name], before[name]) for name in before)
    elif not isinstance(data, pl.LazyFrame):
        assert data.equals(before)


def test_a_study_does_not_follow_later_changes_to_the_data(df):
    data = {name: df[name].to_numpy(dtype=float) for name in ("time", "event", "treatment", "x")}
    study, expected = study_of(data), point(study_of(df), CDF(5))
    for column in data.values():
        column[:] = 1
    assert point(study, CDF(5)) == expected


def test_files_that_were_read_wrongly_say_so(df):
    text = df.to_csv(index=False, sep=";", decimal=",")
    with pytest.raises(DataError, match="decimal mark"):
        value(pd.read_csv(io.StringIO(text), sep=";"))
    with pytest.raises(DataError, match="separator"):
        value(pd.read_csv(io.StringIO(df.to_csv(index=False, sep=";"))))
    for data in ("file.csv", df.to_numpy(), df.to_dict("records"), None):
        with pytest.raises(DataError, match="data must be"):
            km2s.prepare(data, time="time", event="event")


@quiet
def test_a_category_held_by_one_row_bootstraps(df):
    df.loc[0, "region"] = "west"
    result = study_of(df, covariates=["x", "region"]).effect(
        CDF(10), inference=Bootstrap(199), rng=0
    )
    assert np.isfinite(result.interval()).all()
    assert "0 failed" in str(result)
    assert "Overlap is thin: in 1 of 120" in " ".join(result.notes)


def test_empty_cells_are_named(df):
    with pytest.raises(DataError, match="no rows"):
        value(df[:0])
    with pytest.raises(DataError, match=r"no row is control \(treatment = 0\)"):
        value(df[df.treatment == 1])
    with pytest.warns(km2s.IdentificationWarning, match="No spell ends in the group treated"):
        value(df, event=df.event * (1 - df.treatment))
    with pytest.raises(
        DataError,
        match=r"treated group \(treatment = 1\), period before \(year = 1979\) has no rows",
    ):
        study_of(
            df.assign(year=1979 + 2 * ((df.x > 40) | (df.treatment == 1))),
            "changes_in_changes",
            group="treatment",
            period="year",
        )
    twice = pd.concat([df.assign(instrument=0), df.assign(instrument=1)])
    for data in (twice, twice.assign(x=1)):
        with pytest.raises(km2s.IdentificationError, match="moves nobody"):
            point(study_of(data, "instrumental"), CDF(5))


@quiet
@pytest.mark.parametrize(
    "pair",
    [
        (1979, 1981),
        ("9", "10"),
        ("pre", "Post"),
        ("before", "after"),
        (datetime.date(2019, 12, 1), datetime.date(2020, 1, 1)),
        (pd.Timestamp("2019-12-01"), pd.Timestamp("2020-01-01")),
        ("2019-12-01", "2020-01-01"),
        (pd.Period("2019Q4"), pd.Period("2020Q1")),
    ],
)
def test_a_period_may_be_any_two_values_in_a_natural_order(df, pair):
    late = (df.x > 40).astype(int)
    expected, found = (
        point(study_of(df, "changes_in_changes", group="treatment", period=p), CDF(5))
        for p in (late, words(*pair)(late))
    )
    assert found == expected


@quiet
def test_a_period_in_words_needs_a_declared_order(df):
    season = words("winter", "spring")((df.x > 40).astype(int))
    with pytest.raises(DataError, match="natural order"):
        study_of(df, "changes_in_changes", group="treatment", period=season)
    ordered = season.astype(pd.CategoricalDtype(["winter", "spring"], ordered=True))
    assert "period before (period = winter)" in str(
        study_of(df, "changes_in_changes", group="treatment", period=ordered)
    )


def test_weights(df):
    with pytest.raises(DataError, match="'w'.*1 negative"):
        value(df.assign(w=np.arange(N) - 1.0), weights="w")
    with pytest.raises(DataError, match="positive"):
        value(df, weights=np.zeros(N))
    counts = np.arange(N) % 3
    assert_allclose(value(df, weights=counts), value(df.loc[df.index.repeat(counts)]))
    assert "weight is 0 in 40 rows" in str(study_of(df, weights=counts))


def test_long_identifiers_stay_distinct_clusters(df):
    assert "120 clusters" in str(study_of(df, cluster=2**60 + np.arange(N)))
    with pytest.raises(DataError, match="one cluster"):
        value(df, cluster=np.ones(N))


def test_strata_by_names_or_by_values(df):
    df = df.assign(old=df.x > 40)
    crossed = point(study_of(df, strata=["region", "old"]), CDF(5))
    assert_allclose(
        point(study_of(df, strata=(df.region + df.old.astype(str)).tolist()), CDF(5)), crossed
    )
    with pytest.raises(DataError, match="too many"):
        study_of(df, strata=np.arange(N) / 7)


def test_trimming_is_counted_and_equals_the_study_of_the_rest():
    data = km2s.simulate.paper(3, 500, rng=0).data
    score = km2s.nuisance.Logit()(study_of(data).data.sample)
    keep = (score >= 0.3) & (score <= 0.7)
    result = study_of(data, trim=0.3).effect(CDF(0), inference=None)
    assert result.estimate == point(study_of({name: v[keep] for name, v in data.items()}), CDF(0))
    assert result.facts["trimmed"] == (~keep).sum() > 0
    assert "changes the population" in " ".join(result.notes)


@pytest.mark.parametrize(
    "attempt",
    [
        lambda s: Quantile(50),
        lambda s: Quantile([0, 0.5]),
        lambda s: Quantile([]),
        lambda s: Quantile("median"),
        lambda s: CDF(np.nan),
        lambda s: Lorenz(2),
        lambda s: Restrict(np.inf),
        lambda s: Restrict([1, 2]),
        lambda s: Bootstrap(0),
        lambda s: Bootstrap(9.5),
        lambda s: Bootstrap(workers=0),
        lambda s: Bootstrap(10**9),
        lambda s: Bootstrap(weights="w"),
        lambda s: Bootstrap(executor=2),
        lambda s: Analytic(1),
        lambda s: s.effect(CDF(np.linspace(0, 9, 10_000)), inference=Bootstrap(100_000)),
        lambda s: s.effect(CDF(np.linspace(0, 9, 10_000)), inference=Analytic()),
        lambda s: s.effect(CDF(5), inference=Analytic()).interval(95),
        lambda s: s.effect(CDF(5), inference=Analytic()).band(0),
        lambda s: s.effect(CDF(5), inference=Analytic()).test("positive"),
        lambda s: s.effect(CDF(5), inference="bootstrap"),
        lambda s: s.effect(CDF(5), inference=Bootstrap),
        lambda s: s.effect(CDF(5), rng="seed"),
        lambda s: s.effects(CDF(5)),
    ],
)
def test_bad_arguments_are_refused(df, attempt):
    with pytest.raises(DataError):
        attempt(study_of(df))


@pytest.mark.parametrize(
    "option",
    [
        {"target": "att"},
        {"missing": "omit"},
        {"trim": 0.5},
        {"trim": "auto"},
        {"trim": (0.999, 1)},
        {"covariates": np.ones((N, 2))},
        {"normalize": "no"},
    ],
)
def test_bad_options_are_refused(df, option):
    with pytest.raises(DataError):
        value(df, **option)


def test_a_class_in_place_of_an_instance_says_so(df):
    for attempt in (
        lambda: study_of(df).effect(Mean),
        lambda: study_of(df, propensity=km2s.nuisance.Logit),
    ):
        with pytest.raises(km2s.PluginError, match=r"write \w+\("):
            attempt()


def test_limits_on_size(df):
    with pytest.raises(DataError, match="2,001 columns"):
        value({**df, **{str(j): df.x for j in range(2001)}}, covariates=map(str, range(2001)))
    with pytest.raises(DataError, match="limit is 50,000,000"):
        km2s.prepare({"t": range(_source.MAX_ROWS + 1)}, time="t", event="d")


@pytest.mark.parametrize(("module", "extra"), [("matplotlib", "plot"), ("formulaic", "formula")])
def test_a_missing_extra_gives_the_command(df, monkeypatch, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"pip install {module}.*\[{extra}\]"):
        study_of(df, covariates="x + region").effect(CDF(5), inference=None).plot()


def test_a_formula_sees_the_users_own_values(df):
    grade = pd.cut(df.x, [0, 30, 45, 99], labels=["low", "mid", "high"])
    df = df.assign(
        old=df.x > 30,
        north=df.region == "north",
        code=(df.x > 30).astype(int).astype("category"),
        grade=grade,
    )
    for formula in (
        "I(code == 1)",
        "C(code, Treatment(1))",
        "I(~old)",
        "I(old & (north | ~north))",
        'I(grade >= "mid")',
    ):
        assert_allclose(value(df, covariates=formula), value(df, covariates=["old"]))
    for formula, message in (
        ('I(region == "North")', "same in every row"),
        ("x + x^2", r"I\(x\*\*2\)"),
    ):
        with pytest.warns(km2s.Km2sWarning, match=message):
            value(df, covariates=formula)
    with pytest.raises(DataError, match="West"):
        value(df, covariates='C(region, Treatment("West"))')


def test_slips_in_roles(df):
    df = df.assign(id=df.index // 2)
    assert "60 clusters" in str(study_of(df, cluster=["id"]))
    assert point(study_of(df, strata=[df.x > 40]), CDF(5)) == point(
        study_of(df, strata=df.x > 40), CDF(5)
    )
    for options, message in (
        ({"cluster": ["id", "x"]}, "one column"),
        ({"event": "treatment"}, "two roles"),
    ):
        with pytest.raises(DataError, match=message):
            study_of(df, **options)
    with pytest.raises(km2s.PluginError, match="KnownScore"):
        study_of(df, propensity=0.5)
    with pytest.warns(km2s.Km2sWarning, match="merged.* and 57 more"):
        study_of(df, cluster=[f"{'aA'[i % 2]}{i // 2}" for i in range(N)])
