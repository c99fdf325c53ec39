"""Files as people save them give the clean result, or a message that names the flag."""

import gzip
import io
from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import jmh_polars as jmh


def estimates(run, arguments):
    result = run(f"fit {arguments} MODEL --tidy -")
    return pl.read_csv(io.StringIO(result.stdout), schema_overrides={"cause": pl.String})


@pytest.mark.parametrize(
    "resave",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.replace(",", "\t").encode("utf-16"),
        lambda text: text.replace(",", ";").replace(".", ",").encode(),
        lambda text: f"Étude de la pression\n\n{text}\n\n".encode("cp1252"),
        lambda text: gzip.compress(text.upper().replace("EMALE", "emale").replace("ALE", "ale").encode()),
    ],
    ids=["bom", "utf16", "decimal commas", "title in cp1252", "gzip with a header in capitals"],
)
def test_resaved_files_give_the_same_fit(run, study, resave):
    for path in map(Path, ["v.csv", "s.csv"]):
        path.write_bytes(resave(path.read_text()))
    assert_frame_equal(estimates(run, "v.csv s.csv"), study.fit.tidy())


def test_two_sheets_of_one_workbook(run, study):
    import xlsxwriter

    with xlsxwriter.Workbook("both.xlsx") as book:
        study.visits.write_excel(book, "BP")
        study.subjects.write_excel(book, "People")
    found = estimates(run, "both.xlsx both.xlsx --sheet visits:BP --sheet subjects:People")
    assert_frame_equal(found, study.fit.tidy())


def test_parquet_ids_keep_their_type_and_meet_those_of_a_csv_file(run, study):
    study.subjects.cast({"id": pl.Int64}).write_parquet("s.parquet")
    run("predict bp.jmh v.csv s.parquet --landmark 5 --window 2 -o risk.parquet")
    expected = study.fit.predict(study.visits, study.subjects, landmark=5, window=2)
    assert_frame_equal(pl.read_parquet("risk.parquet"), expected.cast({"id": pl.Int64}))


def test_leading_zeros_lost_in_one_file_do_not_hide_visits(run, study):
    study.visits.cast({"id": pl.Int64}).write_csv("v.csv")
    command = "predict bp.jmh v.csv s.csv --landmark 5 --window 2 -o risk.parquet"
    assert "has the id '1' where s.csv has '001'" in run(command, 1).stderr
    run(f"{command} --numbers id")
    expected = study.fit.predict(study.visits, study.subjects, landmark=5, window=2)
    assert_frame_equal(pl.read_parquet("risk.parquet").drop("id"), expected.drop("id"))


@pytest.mark.parametrize("name", ["dirty.csv", "dirty.parquet"])
def test_a_stray_word_does_not_make_a_factor(run, study, name):
    first = pl.row_index() == 0
    jmh.write_table(study.subjects.with_columns(age=pl.when(first).then(pl.lit("refused")).otherwise("age")), name)
    message = run(f"fit v.csv {name} MODEL", 1).stderr
    assert "'refused'" in message
    assert "--missing" in message
    with pytest.warns(jmh.DataWarning):
        expected = study.fit.model.fit(study.visits, study.subjects.with_columns(age=pl.when(~first).then("age")))
    assert_frame_equal(estimates(run, f"v.csv {name} --missing refused --numbers age"), expected.tidy())


def test_a_missing_code_spares_ids_and_other_columns(run, study):
    extra = pl.DataFrame({"id": ["001"], "years": [0.0], "sbp": [300.0]})
    pl.concat([study.visits, extra]).write_csv("v.csv")
    assert_frame_equal(estimates(run, "v.csv s.csv --missing 300"), study.fit.tidy())
    assert_frame_equal(estimates(run, "v.csv s.csv --missing sbp=300 --missing sbp=0"), study.fit.tidy())


def test_skipped_lines_are_those_of_one_file(run, study):
    Path("v.csv").write_text(Path("v.csv").read_text().replace("\n", "\ncode,years,mmHg\n", 1))
    assert "--skip-lines" in run("fit v.csv s.csv MODEL", 1).stderr
    assert "visits:2 or subjects:2" in run("fit v.csv s.csv MODEL --skip-lines 2", 2).stderr
    assert_frame_equal(estimates(run, "v.csv s.csv --skip-lines visits:2"), study.fit.tidy())


def test_labels_that_look_like_numbers_are_the_same_in_predict(run, study):
    subjects = study.subjects.with_columns(pl.col("sex").replace({"Female": "1.10", "Male": "1.1a"}))
    subjects.write_csv("s.csv")
    subjects.filter(sex="1.10").head(3).write_csv("few.csv")
    jmh.JointModel("sbp ~ years + (1 + years | id)", hazard="Surv(exit, cause) ~ factor(sex)", time="years").fit(
        study.visits, subjects
    ).save("f.jmh")
    run("predict f.jmh v.csv s.csv --landmark 5 --window 2 -o all.parquet")
    run("predict f.jmh v.csv few.csv --landmark 5 --window 2 -o few.parquet")
    few = pl.read_parquet("few.parquet")
    assert few.height == 6
    assert_frame_equal(few, pl.read_parquet("all.parquet").join(few, on="id", how="semi", maintain_order="left"))
