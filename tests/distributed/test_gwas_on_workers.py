"""A genome-wide study on a cluster."""

import polars as pl
import pytest
from click.testing import CliRunner
from genotyped import study

from jmh_polars.cli import main
from jmh_polars.genetics import pieces


def test_workers_give_the_same_bits(client, tmp_path, monkeypatch):
    monkeypatch.setattr(pieces, "PIECE", 5)
    s = study()
    paths = [s.write(tmp_path / "a.bed"), s.write(tmp_path / "b.bgen")]
    assert (
        s.gwas(paths, client=client, refit=1, output=tmp_path / "out.parquet").collect().equals(s.gwas(paths, refit=1))
    )


@pytest.mark.slow
def test_the_command_takes_a_schedulers_address(client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    s = study()
    s.fit.save("bp.jmh")
    s.visits.join(s.subjects, "id").write_parquet("v.parquet")
    expected = s.gwas(s.write(tmp_path / "g.bed"))
    command = f"gwas bp.jmh v.parquet -g g.bed -o out.parquet --scheduler {client.scheduler.address}"
    assert CliRunner().invoke(main, command, catch_exceptions=False).exit_code == 0
    assert pl.read_parquet("out.parquet")["p_value"].to_list() == pytest.approx(expected["p_value"].to_list())
