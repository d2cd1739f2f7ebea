"""OpenMM's system, integrator and structures, read and checked against each other."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from isi_lightning.datamodules.molecules.topology import atom_label
from isi_lightning.datamodules.quoting import shortened
from isi_lightning.datamodules.readers import existing
from isi_lightning.datamodules.readers.molecular import load_structure
from isi_lightning.errors import InputError

_DETERMINISTIC = ("VerletIntegrator", "NoseHooverIntegrator")
_LARGEST_XML = 2**30
_MOST_STRETCH = 0.05  # nm
_MOST_MOVED_MASS = 3.2  # to each hydrogen, in daltons


def library() -> Any:
    try:
        import openmm
    except ImportError:
        raise InputError('this needs OpenMM: pip install "isi-lightning[openmm]"') from None
    return openmm


def plain(quantity: Any) -> Any:
    return quantity.value_in_unit_system(library().unit.md_unit_system)


def serialised(given: Any, kind: str) -> tuple[str, Any]:
    """The XML and the object, from a file or an object."""
    openmm, name = library(), f"the {kind.lower()}"
    try:
        if isinstance(given, str | os.PathLike):
            path, name = existing(Path(given)), str(given)
            if not path.is_file() or path.stat().st_size > _LARGEST_XML:
                raise ValueError("it is no file of up to 1 GB")
            text = path.read_text(encoding="utf-8-sig")
            if "PythonForce" in text:
                raise ValueError("it holds a PythonForce, a pickle that could run any code")
            if "&#" in text:
                raise ValueError("it has character references, which OpenMM never writes")
        else:
            text = openmm.XmlSerializer.serialize(given)
        built = openmm.XmlSerializer.deserialize(text)
    except InputError:
        raise
    except (ValueError, openmm.OpenMMException) as error:
        raise InputError(
            f"{name} cannot be read as a serialised OpenMM {kind}: {shortened(error, 200)}"
        ) from None
    if not isinstance(built, getattr(openmm, kind)):
        raise InputError(f"{name} holds an OpenMM {type(built).__name__}, and no {kind}")
    return text, built


def integrators(integrator: Any) -> list[Any]:
    """Itself, or the one in use among several."""
    if isinstance(integrator, library().CompoundIntegrator):
        return [integrator.getIntegrator(integrator.getCurrentIntegrator())]
    return [integrator]


def check_dynamics(system: Any, integrator: Any) -> None:
    kind = type(integrators(integrator)[0]).__name__
    if kind.startswith("Variable") or not plain(integrator.getStepSize()) > 0:
        raise InputError(f"the {kind} has no fixed, positive step, so its frames have no one dt")
    has_collisions = any(isinstance(f, library().AndersenThermostat) for f in system.getForces())
    if kind in _DETERMINISTIC and not has_collisions:
        raise InputError(
            f"the {kind} is deterministic, so runs from one start would never part. Use a random "
            "one, such as a LangevinMiddleIntegrator"
        )


def structures(given: Any, system: Any) -> Iterator[tuple[Any, str]]:
    """Each with its name in messages."""
    first = None
    for number, each in enumerate(given, 1):
        is_file = isinstance(each, str | os.PathLike)
        structure, name = load_structure(each), str(each) if is_file else f"start {number}"
        if not hasattr(structure, "xyz"):
            raise InputError(f"{name} is neither a structure file nor an mdtraj.Trajectory")
        _check_atoms(structure, name, system)
        labels = [atom_label(structure.topology, i) for i in range(structure.n_atoms)]
        if first and labels != first[0]:
            own, other = next((a, b) for a, b in zip(labels, first[0], strict=True) if a != b)
            raise InputError(f"{name} has the atom {own} where {first[1]} has {other}")
        first = first or (labels, name)
        yield structure, name
    if first is None:
        raise InputError("no start was given")


def place(context: Any, structure: Any, name: str, seed: int) -> None:
    """Put one frame into the context, with thermal velocities."""
    system = context.getSystem()
    box = structure.unitcell_vectors
    if box is None or not system.usesPeriodicBoundaryConditions():
        box = [[plain(vector) for vector in system.getDefaultPeriodicBoxVectors()]]
    _check_bonds(structure, name, system)
    try:
        context.setPeriodicBoxVectors(*np.array(box[0], float).round(6))
        context.setPositions(structure.xyz[0].astype(float))
        context.applyConstraints(1e-6)
        context.computeVirtualSites()
        context.setVelocitiesToTemperature(_temperature(context), seed)
        energy = plain(context.getState(getEnergy=True).getPotentialEnergy())
    except library().OpenMMException as error:
        raise InputError(f"{name} does not suit the system: {error}") from None
    if not np.isfinite(energy):
        raise InputError(f"{name} has no finite energy in this system: do two atoms overlap?")


def _temperature(context: Any) -> float:
    """0 if nothing states one. The thermostat then warms the first runs."""
    for part in (*integrators(context.getIntegrator()), *context.getSystem().getForces()):
        for getter in ("getTemperature", "getDefaultTemperature"):
            if hasattr(part, getter):
                return plain(getattr(part, getter)())
    return 0.0


def _check_atoms(structure: Any, name: str, system: Any) -> None:
    if structure.n_atoms != (count := system.getNumParticles()):
        raise InputError(f"{name} has {structure.n_atoms:,} atoms, and the system {count:,}")
    topology = structure.topology
    if not any(atom.element.symbol == "H" for atom in topology.atoms):
        return  # beads and united atoms weigh what they like
    for atom in topology.atoms:
        mass, own = plain(system.getParticleMass(atom.index)), atom.element.mass
        is_hydrogen = atom.element.symbol == "H"
        # Mass may have been moved to the hydrogens, and is 0 for a fixed atom.
        if mass and own and (mass > own + _MOST_MOVED_MASS if is_hydrogen else mass < 1.5):
            raise InputError(
                f"{name} does not match the system: its atom {atom_label(topology, atom.index)} "
                f"is {atom.element.symbol}, and has the mass {mass:.3g} there. Are the atoms in "
                "another order?"
            )


def _check_bonds(structure: Any, name: str, system: Any) -> None:
    bonds = [system.getConstraintParameters(i) for i in range(system.getNumConstraints())]
    for force in system.getForces():
        is_plain = isinstance(force, library().HarmonicBondForce)
        if is_plain and not force.usesPeriodicBoundaryConditions():
            found = map(force.getBondParameters, range(force.getNumBonds()))
            bonds += [bond[:3] for bond in found if plain(bond[3]) > 5e4]  # not restraints
    for a, b, rest in bonds:
        length = np.linalg.norm(structure.xyz[0, a] - structure.xyz[0, b])
        if not abs(length - plain(rest)) < _MOST_STRETCH:
            ends = " and ".join(atom_label(structure.topology, atom) for atom in (a, b))
            raise InputError(
                f"{name} does not match the system: {ends} are {length:.3g} nm apart, and the "
                f"system bonds them at {plain(rest):.3g}. Are the atoms in another order, or is "
                "a molecule split by the box?"
            )
