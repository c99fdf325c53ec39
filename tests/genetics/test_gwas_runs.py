"""Pieces, resuming, the written files, the plots and the command."""

import re
import runpy
import shlex
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from click.testing import CliRunner
from genotyped import study
from polars.testing import assert_frame_equal
from scipy import stats

import jmh_polars as jmh
from jmh_polars.cli import main
from jmh_polars.genetics import pieces
from jmh_polars.genetics.results import write_catalog


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch, tmp_path):
    monkeypatch.setattr(pieces, "PIECE", 5)
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("kind", ["pgen", "bgen"])
def test_neither_threads_nor_pieces_change_a_result(kind, monkeypatch):
    s = study()
    found = s.gwas(path := s.write(Path(f"g.{kind}")), threads=3)
    assert found.equals(s.gwas(path, threads=1))
    monkeypatch.setattr(pieces, "PIECE", 100)
    monkeypatch.setattr("jmh_polars.genetics.genotypes._MOST_IN_A_BATCH", 4)
    assert_frame_equal(s.gwas(path), found, rel_tol=1e-9)


@pytest.mark.parametrize("kind", ["bed", "bgen"])
def test_a_stopped_run_resumes_where_it_was(kind, monkeypatch, capsys):
    s, work, done, stop = study(), pieces.Tester.__call__, [], [3]
    expected = s.gwas(path := s.write(Path(f"g.{kind}")))

    def stopping(tester, piece):
        if piece.number in stop:
            raise KeyboardInterrupt
        done.append(piece.number)
        return work(tester, piece)

    monkeypatch.setattr(pieces.Tester, "__call__", stopping)
    with pytest.raises(KeyboardInterrupt):
        s.gwas(path, output="out.parquet")
    parts = sorted(Path("out.parquet.parts").iterdir())
    assert len(parts) == 3 and not Path("out.parquet").exists()
    for other in ({"min_mac": 3}, {"relatives": pl.DataFrame({"id1": [1], "id2": [2], "kinship": [0.25]})}):
        with pytest.raises(jmh.WriteError, match="unfinished run"):
            s.gwas(path, output="out.parquet", **other)
    with pytest.raises(jmh.WriteError, match="unfinished run"):
        s.gwas(s.write(Path(f"other.{kind}"), s.genotypes[::-1]), output="out.parquet")
    parts[1].write_bytes(parts[1].read_bytes()[:100])
    parts[0].with_name(f".{parts[0].name}.0123456789ab.tmp").write_text("as a kill leaves it")
    done[:] = stop[:] = []
    assert s.gwas(path, output="out.parquet", progress=True).collect().equals(expected)
    assert done == [1, 3, 4] and not Path("out.parquet.parts").exists()
    assert re.search(r"variants: \d+ of 24", capsys.readouterr().err)


def test_the_catalogs_files_hold_each_trait():
    s = study()
    found = s.gwas(s.write(Path("g.bed"), chromosomes=["chr2"] * 23 + ["XY"]), catalog="bp_{trait}.tsv.gz")
    for trait in ("level", "variability", "1", "2"):
        written, own = pl.read_csv(f"bp_{trait}.tsv.gz", separator="\t"), found.filter(trait=trait)
        names = "chromosome base_pair_location effect_allele other_allele beta standard_error effect_allele_frequency"
        assert written.columns == [*names.split(), "p_value", "rsid", "n"]
        assert written["chromosome"].to_list() == [2] * 23 + [23] and written["beta"].equals(own["estimate"])
        assert written["p_value"].to_numpy() == pytest.approx(own["p_value"].to_numpy(), rel=1e-5)
    odd = found[:1].with_columns(neg_log10_p=400.5, variant=pl.lit("2:1000"), other_allele=pl.lit("=1+1"))
    write_catalog([odd], {"level": Path("odd.tsv")})
    fields = Path("odd.tsv").read_text().splitlines()[1].split("\t")
    assert (fields[3], *fields[7:9]) == ("'=1+1", "3.16228e-401", "#NA")


def test_the_plots_show_the_peak_and_the_inflation():
    n = 30_000
    chi2 = 1.2 * stats.chi2.isf(np.random.default_rng(1).permutation(n) / n + 0.5 / n, 1)
    rows = {"variant": [f"${j}" for j in range(n)], "chromosome": np.repeat(["10", "chr2", "XY"], n // 3)}
    table = pl.DataFrame(rows | {"position": range(n), "trait": "1", "neg_log10_p": -np.log10(stats.chi2.sf(chi2, 1))})
    table[7, "neg_log10_p"] = 350.0
    pl.concat([table.with_columns(trait=pl.lit("level")), table]).write_parquet("all.parquet")
    level, cause = jmh.plot.manhattan("all.parquet", labels={1: "Stroke"}).axes
    assert [one.get_title("left") for one in (level, cause)] == ["Level: inflation 1.200", "Stroke: inflation 1.200"]
    assert [tick.get_text() for tick in cause.get_xticklabels()] == ["2", "10", "XY"]
    (peak,) = cause.texts
    assert peak.get_text() == "$7" and peak.xy[1] == 350 and cause.get_xticks()[0] < peak.xy[0] < cause.get_xticks()[1]
    (panel,) = jmh.plot.qq(pl.scan_parquet("all.parquet"), traits=1).axes
    points = panel.lines[-1].get_xydata()
    assert points[0] == pytest.approx([-np.log10(0.5 / n), 350]) and len(points) < n / 10
    with pytest.raises(jmh.ModelError, match="among level, 1"):
        jmh.plot.qq("all.parquet", traits="death")
    with pytest.raises(jmh.DataError, match="no column 'position'"):
        jmh.plot.manhattan(table.drop("position"))


def command(text, code=0):
    result = CliRunner().invoke(main, shlex.split(text), catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


def test_the_command_gives_the_librarys_table():
    s = study()
    s.fit.save("bp.jmh")
    s.visits.write_csv("v.csv")
    s.subjects.write_csv("s.csv")
    Path("some.txt").write_text("rs0\nrs1\nrs77\n")
    expected = s.gwas(s.write(Path("g.pgen")), variants=["rs0", "rs1"], refit=1)
    start = "gwas bp.jmh v.csv s.csv -g g.pgen --threads 1"
    result = command(f"{start} --variants some.txt --refit 1")
    assert "1 of --variants that no file has" in result.stderr
    assert_frame_equal(pl.read_csv(result.stdout.encode(), schema=expected.schema), expected, rel_tol=1e-6)
    assert "would overwrite the input" in command(f"{start} -o s.csv", 1).stderr
    assert "--min-maf takes a number" in command(f"{start} --min-maf 2", 1).stderr


@pytest.mark.slow
def test_the_guides_command_repeats_its_python(monkeypatch):
    monkeypatch.setattr(pieces, "PIECE", 2048)
    page = (Path(__file__).parents[2] / "docs/guide/gwas.md").read_text(encoding="utf-8")
    Path("page.py").write_text("\n".join(re.findall(r"(?s)```python\n(.*?)```", page)), encoding="utf-8")
    made = runpy.run_path("page.py")
    assert made["hits"]["variant", "trait"].rows() == [("rs7", "variability")]
    expected = made["results"].collect()
    made["fit"].save("bp.jmh")
    for name in ("visits", "subjects"):
        made[name].write_csv(f"{name}.csv")
    for name in ("bp.parquet", "manhattan.png"):
        Path(name).unlink()
    command(re.search(r"(?s)```sh\njmh-polars (.*?)```", page)[1].replace("\\\n", " "))
    assert_frame_equal(pl.read_parquet("bp.parquet"), expected, rel_tol=1e-6)
    assert Path("manhattan.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_a_killed_command_resumes_without_losing_or_repeating_a_variant():
    s = study()
    s.fit.save("bp.jmh")
    s.visits.join(s.subjects, "id").write_parquet("v.parquet")
    s.write(Path("g.bed"), list(s.genotypes) * 1000)
    words = [
        sys.executable,
        "-m",
        "jmh_polars",
        *shlex.split("gwas bp.jmh v.parquet -g g.bed -o out.parquet --threads 1"),
    ]
    with subprocess.Popen(words) as process:
        while process.poll() is None and not any(Path("out.parquet.parts").glob("*-1.parquet")):
            time.sleep(0.01)
        process.kill()
    assert not Path("out.parquet").exists()
    subprocess.run(words, check=True)
    found = pl.read_parquet("out.parquet")
    assert found["position"].to_list() == np.repeat(1000 * np.arange(1, 24_001), 4).tolist()
    assert found["p_value"].to_numpy() == pytest.approx(np.tile(found["p_value"][:96], 1000))
    assert not Path("out.parquet.parts").exists()
