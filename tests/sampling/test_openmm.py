"""The OpenMM engine and the command, on a chain of four beads in a box of solvent."""

import pickle

import mdtraj
import numpy as np
import pytest
from cli_support import isi, refusal, summary

from isi_lightning import InputError, OpenMMEngine

openmm = pytest.importorskip("openmm")
CHAIN = np.array([(1, 1.15, 1), (1, 1, 1), (1.15, 1, 1), (1.15, 1.15, 1)])
SOLVENT = np.array([(0.3, 0.3, 0.3), (2, 0.4, 1.9), (0.5, 2, 2)])
STATES = ["--A", "-40 < dihedral(0, 1, 2, 3) < 40", "--B", "140 < dihedral(0, 1, 2, 3) < 180"]


def system(barostat=False):
    made, bonds = openmm.System(), openmm.HarmonicBondForce()
    angles, torsions = openmm.HarmonicAngleForce(), openmm.PeriodicTorsionForce()
    repulsion = openmm.CustomNonbondedForce("(0.1 / r)^6")
    repulsion.setNonbondedMethod(repulsion.CutoffPeriodic)
    repulsion.setCutoffDistance(0.3)
    for _ in range(7):
        made.addParticle(12)
        repulsion.addParticle([])
    for i in range(3):
        bonds.addBond(i, i + 1, 0.15, 1e5)
    for i in range(2):
        angles.addAngle(i, i + 1, i + 2, np.pi / 2, 300)
    torsions.addTorsion(0, 1, 2, 3, 2, np.pi, 30)
    made.setDefaultPeriodicBoxVectors(*3 * np.eye(3))
    for force in (bonds, angles, torsions, repulsion):
        made.addForce(force)
    if barostat:
        made.addForce(openmm.MonteCarloBarostat(10, 300, 5))
    return made


def structure(positions=CHAIN):
    topology = mdtraj.Topology()
    residue = topology.add_residue("BUT", chain := topology.add_chain(), 1)
    atoms = [topology.add_atom(f"C{i}", mdtraj.element.carbon, residue) for i in range(4)]
    for i in range(3):
        topology.add_bond(atoms[i], atoms[i + 1])
        topology.add_atom("O", mdtraj.element.oxygen, topology.add_residue("HOH", chain, i + 2))
    box = {"unitcell_lengths": [[2.5] * 3], "unitcell_angles": [[90] * 3]}
    return mdtraj.Trajectory(np.vstack([positions, SOLVENT])[None], topology, **box)


def langevin(friction=10, step=0.002):
    integrator = openmm.LangevinMiddleIntegrator(300, friction, step)
    integrator.setRandomNumberSeed(7)
    return integrator


@pytest.fixture
def words(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, part in (("system", system()), ("integrator", langevin())):
        (tmp_path / f"{name}.xml").write_text(openmm.XmlSerializer.serialize(part))
    structure().save("A.pdb")
    files = ["--system", "system.xml", "--integrator", "integrator.xml", "--start", "A.pdb"]
    return ["sample", *files, *STATES, "--budget", "20ps", "--out", "run"]


@pytest.mark.parametrize("platform", ["Reference", "CPU"])
def test_a_restart_goes_on_as_if_there_had_been_no_break(platform):
    properties = {"Threads": "1"} if platform == "CPU" else {}
    engine = OpenMMEngine(system(), langevin(friction=0), "20fs", platform, properties)
    whole = engine.advance(engine.frames_from(structure()), 4, seed=0)
    rest = pickle.loads(pickle.dumps(engine)).advance(whole[:, 2], 2, seed=1)
    assert np.abs(rest - whole[:, 2:]).max() < 2e-3 < 0.05 < np.abs(rest[0, 0] - rest[0, 2]).max()
    assert engine.observe(rest[0]).unitcell_lengths == pytest.approx(2.5)


def test_the_box_is_part_of_a_restart_and_each_seed_has_its_own_noise():
    engine = OpenMMEngine(system(barostat=True), langevin())
    starts = np.repeat(engine.frames_from([structure()]), 2, axis=0)
    first, again, other = (engine.advance(starts, 1, seed) for seed in (0, 0, 1))
    assert (first == again).all()
    assert len(np.unique(np.r_[first, other][:, 1, -1])) == 4


@pytest.mark.parametrize("platform", ["Reference", "CPU"])
def test_a_run_that_blows_up_spoils_no_other(platform):
    engine = OpenMMEngine(system(), langevin(), platform=platform)
    starts = np.repeat(engine.frames_from(structure()), 2, axis=0)
    starts[0, 3:6] = starts[0, :3]
    assert np.isfinite(engine.advance(starts, 2, 0)).all(axis=(1, 2)).tolist() == [False, True]


def test_dynamics_that_cannot_be_sampled_are_refused():
    for arguments, cause in [
        ([openmm.VerletIntegrator(0.002)], "deterministic"),
        ([openmm.VariableLangevinIntegrator(300, 1, 1e-3)], "no fixed"),
        ([langevin(), "3fs"], "whole steps of 2fs"),
        ([langevin(), None, "Abacus"], "no platform 'Abacus'"),
        ([system()], "holds an OpenMM System, and no Integrator"),
    ]:
        with pytest.raises(InputError, match=cause):
            OpenMMEngine(system(), *arguments)


def test_the_command_samples_in_two_processes_and_exports_whole_frames(words, capsys):
    assert isi(*words, "--devices", 2) == 0
    assert "Round   1" in capsys.readouterr().out
    found = summary("run")
    assert found["status"] == "disconnected" and "rate" not in found
    assert (found["simulated_time"], found["time_unit"]) == (pytest.approx(20), "ps")
    assert mdtraj.load("run/sampling/pairs.pdb").n_atoms == 4  # no solvent
    assert isi("export", "run", "--restarts", "next", "--n", 2) == 0
    assert "They have velocities" in capsys.readouterr().out
    start = mdtraj.load("next/start-001.gro")
    assert start.n_atoms == 7 and start.unitcell_lengths == pytest.approx(2.5)
    assert isi("report", "run") == 0


def test_files_that_do_not_belong_together_are_refused(words, capsys, tmp_path):
    structure().atom_slice(range(6)).save("short.pdb")
    structure(CHAIN[[0, 2, 1, 3]]).save("mixed.pdb")
    structure(np.vstack([CHAIN[:3], (1.15, 1, 1.15)])).save("twisted.pdb")
    (tmp_path / "pickled.xml").write_text('<System><Force type="PythonForce"/></System>')
    for more, cause in [
        (["--start", "short.pdb"], "short.pdb has 6 atoms, and the system 7"),
        (["--start", "mixed.pdb"], "does not match the system"),
        (["--start", "A.pdb", "twisted.pdb"], "start 2 of 2 lies in neither"),
        (["--start", "absent.pdb"], "no such file"),
        (["--system", "A.pdb"], "cannot be read as a serialised OpenMM System"),
        (["--system", "integrator.xml"], "and no System"),
        (["--system", "pickled.xml"], "could run any code"),
        (["--budget", "20"], "with a unit"),
        (["--property", "Threads"], "NAME=VALUE"),
        (["--engine", "isi_lightning.ModelEngine"], "are for OpenMM"),
    ]:
        assert cause in refusal(capsys, *words, "--devices", 1, *more)
        assert not (tmp_path / "run").exists()
