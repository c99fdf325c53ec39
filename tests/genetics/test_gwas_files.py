"""The three kinds of file, their samples, and the variants that are skipped."""

import bgen
import numpy as np
import pgenlib
import polars as pl
import pytest
from genotyped import CONTROL, study
from polars.testing import assert_frame_equal

import jmh_polars as jmh

KINDS = ["bed", "pgen", "bgen"]


@pytest.fixture(scope="module")
def s():
    return study()


@pytest.fixture(scope="module")
def plain(s, tmp_path_factory):
    return s.gwas(s.write(tmp_path_factory.mktemp("plain") / "g.bed"))


def assert_alike(found, expected):
    assert_frame_equal(found, expected, rel_tol=1e-5, abs_tol=1e-7)


def test_the_table_names_the_allele_and_counts_the_calls(s, plain):
    names = "variant chromosome position effect_allele other_allele frequency n trait estimate std_error p_value"
    assert plain.columns == [*names.split(), "neg_log10_p"]
    assert plain.row(4)[:5] == ("rs1", "1", 2000, "A", "G")
    calls, rows = np.ma.masked_less(s.genotypes, 0), plain.filter(trait="level")
    assert rows["n"].to_list() == calls.count(axis=1).tolist()
    assert rows["frequency"].to_list() == pytest.approx((calls.mean(axis=1) / 2).tolist())


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_gives_the_same_with_samples_in_any_order(s, plain, tmp_path, kind):
    order = np.random.default_rng(1).permutation(603)
    calls, ids = np.pad(s.genotypes, ((0, 0), (0, 3)))[:, order], np.array([*range(1, 601), -1, -2, 999])[order]
    with pytest.warns(jmh.DataWarning, match="Matched 600 subjects.* 0 subjects with no sample, and 3 samples"):
        assert_alike(s.gwas(s.write(tmp_path / f"g.{kind}", calls, ids)), plain)


def test_files_of_a_list_may_each_have_their_own_order(s, plain, tmp_path):
    paths = [s.write(tmp_path / f"{kind}.{kind}", s.genotypes[:, ::-1], s.subjects["id"][::-1]) for kind in KINDS]
    assert_alike(s.gwas([s.write(tmp_path / "g.bed"), *paths]), pl.concat([plain] * 4))
    with pytest.raises(jmh.DataError, match="do not hold the same subjects"):
        s.gwas([paths[0], s.write(tmp_path / "few.bed", s.genotypes[:, 1:], s.subjects["id"][1:])])


def test_the_other_allele_has_the_opposite_effect(s, plain, tmp_path):
    found = s.gwas(s.write(tmp_path / "g.bed", np.where(s.genotypes < 0, -9, 2 - s.genotypes)))
    assert_alike(found.with_columns(-pl.col("estimate"), frequency=1 - pl.col("frequency")), plain)


def test_subjects_without_a_sample_are_as_if_never_fitted(s, tmp_path):
    path = s.write(tmp_path / "g.bed", s.genotypes[:4, :450], s.subjects["id"][:450])
    with pytest.warns(jmh.DataWarning, match="150 subjects with no sample"):
        found = s.gwas(path)
    tables = s.visits.filter(pl.col("id") <= 450), s.subjects[:450]
    expected = jmh.gwas(s.fit.model.fit(*tables, control=CONTROL), *tables, path, progress=False)
    assert ((found["estimate"] - expected["estimate"]) / expected["std_error"]).abs().max() < 0.005


def test_limits_are_plinks(s, tmp_path):
    calls = np.zeros((7, 600), np.int8)
    for row, (carriers, missing) in zip(calls, [(12, 0), (11, 0), (60, 30), (60, 31), (0, 0), (0, 600)], strict=False):
        row[:carriers], row[600 - missing :] = 1, -9
    calls[6] = 2 - calls[1]
    path = s.write(tmp_path / "g.bed", calls)
    for limit, kept, words in [
        ({}, "01236", "Tested 5 variants. Skipped: 2 with no variation"),
        ({"min_maf": 0.01}, "023", "3 with a minor allele frequency below 0.01"),
        ({"min_mac": 12}, "023", "4 with a minor allele count below 12"),
        ({"max_missing": 0.05}, "0126", "2 with over 5% of calls missing"),
        ({"min_mac": 1000}, "", "Tested 0 variants"),
        ({"variants": ["rs2", "rs99"]}, "2", "1 of variants= that no file has, such as 'rs99'"),
    ]:
        with pytest.warns(jmh.DataWarning, match=words):
            assert s.gwas(path, **limit).filter(trait="1")["variant"].to_list() == [f"rs{j}" for j in kept]


@pytest.mark.parametrize("kind", KINDS)
def test_chromosomes_that_are_not_diploid_are_skipped(s, plain, tmp_path, kind):
    path = s.write(tmp_path / f"g.{kind}", s.genotypes[:6], chromosomes=["chrX", "1", "23", "MT", "XY", "Y"])
    with pytest.warns(jmh.DataWarning, match="Skipped: 4 on X, Y or MT"):
        assert_alike(
            s.gwas(path).drop("chromosome"), plain.filter(pl.col("position") % 3000 == 2000)[:8].drop("chromosome")
        )


def test_a_third_allele_or_a_haploid_call_is_skipped(s, plain, tmp_path):
    path, calls = s.write(tmp_path / "g.pgen", s.genotypes[:2]), s.genotypes[1]
    with pgenlib.PgenWriter(bytes(path), 600, 2, False, allele_ct_limit=3) as file:
        file.append_alleles(np.arange(1200, dtype=np.int32) % 3, False, 3)
        file.append_biallelic(calls)
    listing = path.with_suffix(".pvar")
    listing.write_text(listing.read_text().replace("G\tA", "G\tA,T", 1))
    with pytest.warns(jmh.DataWarning, match="1 with more than two alleles"):
        assert_alike(s.gwas(path), plain.filter(variant="rs1"))
    with bgen.BgenWriter(path := tmp_path / "g.bgen", 600, list(map(str, range(1, 601)))) as file:
        file.add_variant("a", "a", "1", 1, ["G", "A", "T"], np.eye(6)[calls])
        file.add_variant("b", "b", "1", 2, ["G", "A"], np.eye(2)[calls % 2], ploidy=1)
        haplotypes = np.hstack([np.eye(2)[np.minimum(calls, 1)], np.eye(2)[calls // 2]])
        file.add_variant("rs1", ".", "1", 2000, ["G", "A"], haplotypes, phased=True)
    with pytest.warns(jmh.DataWarning, match="1 with more than two alleles; 1 on X, Y or MT, or otherwise not diploid"):
        assert_alike(s.gwas(path), plain.filter(variant="rs1"))


def test_a_sample_file_names_the_samples_of_a_bgen(s, plain, tmp_path):
    path, names = s.write(tmp_path / "g.bgen", ids=[f"s{j}" for j in range(600)]), tmp_path / "ours.sample"
    with pytest.raises(jmh.DataError, match=r"No sample of .* is a subject: it has ids 's0'.*samples="):
        s.gwas(path)
    lines = ["ID_1 ID_2 missing", "0 0 0", *(f"0 {id} 0" for id in s.subjects["id"])]
    names.write_text("\r\n".join(lines))
    assert_alike(s.gwas(path, samples=names), plain)
    names.write_text("\n".join(lines[:-1]))
    with pytest.raises(jmh.DataError, match="lists 599 samples"):
        s.gwas(path, samples=names)


@pytest.fixture
def no_long_work(monkeypatch):
    monkeypatch.setattr("jmh_polars.genetics.null.shifts_of", lambda *_: pytest.fail("the long work began"))


@pytest.mark.parametrize("share", [0, 0.004, 0.5, 0.999])
@pytest.mark.parametrize("kind", KINDS)
def test_a_file_cut_short_is_refused(s, tmp_path, no_long_work, kind, share):
    path = s.write(tmp_path / f"g.{kind}")
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(jmh.DataError, match=rf"g\.{kind}"):
        s.gwas(path)


@pytest.mark.parametrize(("kind", "ending"), [("bed", "bim"), ("bed", "fam"), ("pgen", "pvar"), ("pgen", "psam")])
@pytest.mark.parametrize("lost", [1, 4, None])
def test_a_list_that_is_short_or_absent_is_refused(s, tmp_path, no_long_work, kind, ending, lost):
    path, listing = s.write(tmp_path / f"g.{kind}"), tmp_path / f"g.{ending}"
    listing.write_text("".join(listing.read_text().splitlines(True)[:-lost])) if lost else listing.unlink()
    with pytest.raises(jmh.DataError, match=rf"g\.{ending}"):
        s.gwas(path)


def test_mistakes_are_named_before_any_long_work(s, tmp_path, no_long_work):
    path = s.write(tmp_path / "g.bed")
    for given, arguments, words in [
        (tmp_path / "none.bed", {}, "There is no file"),
        (tmp_path / "g", {}, "no .bed, .pgen or .bgen"),
        ([path, path], {}, "given twice"),
        (s.subjects, {}, "must be the path"),
        (s.write(tmp_path / "twice.bed", ids=[1, *range(1, 600)]), {}, "repeat the id 1"),
        (path, {"min_maf": 5}, "from 0 to 0.5"),
        (path, {"refit": True}, "number of variants"),
        (path, {"variants": [3]}, "names of one or more"),
        (path, {"threads": 0}, "threads must be"),
        (path, {"client": "local"}, "must be a dask"),
        (path, {"output": tmp_path / "out.csv"}, "end .* with .parquet"),
        (path, {"output": tmp_path / "no" / "out.parquet"}, "does not exist"),
        (path, {"catalog": tmp_path / "out.tsv"}, "a file for each trait"),
    ]:
        with pytest.raises(jmh.JMHError, match=words):
            s.gwas(given, **arguments)
