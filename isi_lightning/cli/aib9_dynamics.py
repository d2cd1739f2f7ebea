"""Langevin dynamics of AIB9 with OpenMM: CHARMM36, OBC2 implicit solvent, 4 fs steps."""

from collections.abc import Iterator
from functools import cache

import mdtraj
import numpy as np
import openmm
from openmm import app, unit

from isi_lightning.errors import InputError
from isi_lightning.systems.aib9 import N_RESIDUES, Peptide, helix


class Dynamics:
    """Runs any conformation of the peptide on one OpenMM platform, by default the fastest."""

    def __init__(self, platform: str | None = None) -> None:
        known = [
            openmm.Platform.getPlatform(i).getName()
            for i in range(openmm.Platform.getNumPlatforms())
        ]
        if platform is not None and platform not in known:
            raise InputError(f"OpenMM has no platform {platform!r} here; it has {known}")
        self._platform = [openmm.Platform.getPlatformByName(platform)] if platform else []

    def run(
        self, start: Peptide, temperature: float, time_step: float, legs: list[int], seed: int
    ) -> Iterator[np.ndarray]:
        """Minimise, then yield the heavy atoms after each number of steps in ``legs``."""
        integrator = openmm.LangevinMiddleIntegrator(temperature, 1.0, time_step)
        integrator.setRandomNumberSeed(seed)
        context = openmm.Context(_system(), integrator, *self._platform)
        context.setPositions(start.xyz)
        try:
            openmm.LocalEnergyMinimizer.minimize(context, 100.0, 200)
            context.setVelocitiesToTemperature(temperature, seed)
            for steps in legs:
                integrator.step(steps)
                positions = context.getState(getPositions=True).getPositions(asNumpy=True)
                heavy = positions.value_in_unit(unit.nanometer)[start.heavy]
                if not np.isfinite(heavy).all():
                    raise openmm.OpenMMException("a coordinate is not finite")
                yield heavy - heavy.mean(axis=0)
        except openmm.OpenMMException as error:
            raise InputError(f"the dynamics at {temperature} K failed: {error}") from error


def heavy_topology(peptide: Peptide) -> mdtraj.Topology:
    """The saved atoms, with the caps as residues of their own."""
    topology = mdtraj.Topology()
    chain = topology.add_chain()
    names = ["ACE", *["AIB"] * N_RESIDUES, "NME"]
    residues = [topology.add_residue(name, chain, resSeq=i) for i, name in enumerate(names)]
    atoms = {}
    for index in peptide.heavy:
        residue, name = peptide.atoms[index]
        element = mdtraj.element.get_by_symbol(name[0])
        atoms[index] = topology.add_atom(name, element, residues[residue])
    for first, second in peptide.bonds:
        if first in atoms and second in atoms:
            topology.add_bond(atoms[first], atoms[second])
    return topology


@cache
def _system() -> openmm.System:
    """Reading the force field takes seconds."""
    return app.ForceField("charmm36.xml", "implicit/obc2.xml").createSystem(
        _charmm_topology(helix()), constraints=app.HBonds, hydrogenMass=3 * unit.amu
    )


def _charmm_topology(peptide: Peptide) -> app.Topology:
    """CHARMM's caps are patches, so their atoms belong to the first and last AIB."""
    topology = app.Topology()
    chain = topology.addChain()
    atoms: list[app.topology.Atom] = []
    residues = [topology.addResidue("AIB", chain) for _ in range(N_RESIDUES)]
    for number, name in peptide.atoms:
        residue = residues[min(max(number, 1), N_RESIDUES) - 1]
        atoms.append(topology.addAtom(name, app.Element.getBySymbol(name[0]), residue))
    for first, second in peptide.bonds:
        topology.addBond(atoms[first], atoms[second])
    return topology
