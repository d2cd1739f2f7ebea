"""Whole frames, from the training files to the files that an engine takes. Nothing is fitted."""

import gzip
import struct
from dataclasses import replace
from pathlib import Path

import mdtraj as md
import numpy as np
import pytest
from file_support import load, peptide, wander

from isi_lightning import InputError
from isi_lightning.export.restarts import describe_structures
from isi_lightning.export.source_frames import input_files, rows_at, structures_at
from isi_lightning.export.start_files import Structure, write_starts

RUN = peptide(12)
# mdtraj would call these atoms O, H1 and H2 of HOH.
LABELS = [f"{a.residue.resSeq:5}GLY  {a.name:>5}{a.index + 1:5}" for a in RUN.topology.atoms]
LABELS += [f"    5SOL  {name:>5}{17 + i:5}" for i, name in enumerate(["OW", "HW1", "HW2"])]
WATER = 2 + np.array([[0, 0, 0], [0.1, 0, 0], [0, 0.1, 0]]) + 0.01 * wander(12, 1, 3)
XYZ = np.concatenate([RUN.xyz, WATER], axis=1)
VELOCITIES = 5 * wander(12, 19, 3, seed=1)
BOX = np.array([[4, 0, 0], [0, 4, 0], [2, 2, 2.828427]])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("conf.gro").write_text(gro_frame(0))


def gro_frame(i):
    form = "{}" + "{:8.3f}" * 3 + "{:8.4f}" * 3
    atoms = [
        form.format(*row[:1], *row[1], *row[2])
        for row in zip(LABELS, XYZ[i], VELOCITIES[i], strict=True)
    ]
    return "\n".join(["title", "19", *atoms, "4 4 2.828427 0 0 0 0 2 2", ""])


def trr_frame(i, x=True, v=True):
    arrays = [each.astype(">f4").tobytes() for each in (XYZ[i], VELOCITIES[i])]
    sizes = (0, 0, 36, 0, 0, 0, 0, len(arrays[0]) * x, len(arrays[1]) * v, 0)
    header = struct.pack(">3i12s13i", 1993, 13, 12, b"GMX_trn_file", *sizes, 19, 50 * i, 0)
    start = np.array([0.1 * i, 0, *BOX.ravel()], ">f4").tobytes()
    return header + start + arrays[0] * x + arrays[1] * v


def exported(name, frames, **options):
    structures = structures_at(load(name, **options), [(name, frame) for frame in frames])
    return write_starts(Path("starts"), structures), " ".join(describe_structures(structures))


def numbers(path):
    lines = path.read_text().splitlines()[2:-1]
    assert [line[:20] for line in lines] == LABELS
    return np.array([line[20:].split() for line in lines], float)


def test_a_trr_frame_keeps_its_names_velocities_box_and_precision():
    frames = [trr_frame(0, x=False), *(trr_frame(i, v=i != 3) for i in range(12))]
    Path("a.trr").write_bytes(b"".join(frames))
    paths, notes = exported("a.trr", [11, 3], top="conf.gro", stride=2)
    assert [path.name for path in paths] == ["start-000.gro", "start-001.gro"]
    np.testing.assert_allclose(numbers(paths[0]), np.c_[XYZ[11], VELOCITIES[11]], atol=2e-6)
    np.testing.assert_allclose(numbers(paths[1]), XYZ[3], atol=2e-6)
    read_back = md.load(paths[0])
    np.testing.assert_allclose(read_back.xyz[0], XYZ[11], atol=2e-6)
    np.testing.assert_allclose(read_back.unitcell_vectors[0], BOX, atol=1e-5)
    assert "19 atoms, 3 of them water" in notes and "too few atoms to fill the box" in notes
    assert "1 of them have no velocities" in notes


def test_a_gro_trajectory_gives_its_own_names_and_velocities():
    Path("a.gro.gz").write_bytes(gzip.compress("".join(map(gro_frame, range(12))).encode()))
    (path,), notes = exported("a.gro.gz", [5], dt="1ps")
    np.testing.assert_allclose(numbers(path), np.c_[XYZ[5], VELOCITIES[5]], atol=6e-4)
    assert "They have velocities" in notes


@pytest.mark.parametrize(("name", "suffix"), [("a.dcd", ".pdb"), ("a.xtc", ".gro")])
def test_a_pdb_topology_s_own_names_are_kept(name, suffix):
    heavy = RUN.atom_slice(RUN.topology.select("not name H"))
    heavy.save(name)
    heavy.topology.residue(1).name = "HIE"
    heavy[0].save("top.pdb")
    (path,), notes = exported(name, [7], top="top.pdb", dt="2ps")
    assert path.suffix == suffix and path.read_text().count("HIE") == 3
    np.testing.assert_allclose(md.load(path).xyz, heavy.xyz[7:8], atol=1e-4)
    assert "no hydrogens and no solvent" in notes and "must be drawn afresh" in notes


def test_rows_keep_their_shape_and_columns_go_by_name():
    fields = wander(40, 3, 2).reshape(4, 10, 3, 2)
    rows, _ = rows_at(load(fields), [("array 0", 23), ("array 0", 1)])
    np.testing.assert_array_equal(rows, fields[[2, 0], [3, 1]])
    values = wander(30, 2)
    np.savetxt("a.csv", values, delimiter=",", header="u,v", comments="")
    np.savetxt("b.csv", values[::-1, ::-1], delimiter=",", header="v,u", comments="")
    rows, names = rows_at(load(["a.csv", "b.csv"]), [("b.csv", 0), ("a.csv", 4)])
    assert names == ["u", "v"] and np.allclose(rows, values[[29, 4]])


def test_a_new_set_replaces_the_whole_of_the_old_and_nothing_else():
    start, here = Structure(RUN.topology, RUN.xyz[0], suffix=".gro"), Path("starts")
    old = write_starts(here, [start] * 3)
    (here / "start-000.trr").write_bytes(b"".join(map(trr_frame, range(12))))
    with pytest.raises(InputError, match=r"start-000\.gro exists"):
        write_starts(here, [replace(start, suffix=".pdb")])
    old[2].write_text(gro_frame(0))
    inputs = input_files(load("starts/start-000.trr", top=old[2]))
    with pytest.raises(InputError, match="training file"):
        write_starts(here, [start], overwrite=True, inputs=inputs)
    write_starts(here, [start], overwrite=True)
    assert sorted(path.name for path in here.iterdir()) == ["start-000.gro", "start-000.trr"]
