"""ACE-Aib9-NME built from ideal bond lengths and angles, in nanometres and degrees."""

from dataclasses import dataclass

import numpy as np

from isi_lightning.systems.shapes import Ellipse

N_RESIDUES = 9
# (φ, ψ) of the left-handed helix in CHARMM36; the right-handed one is its negative.
LEFT_HELIX = (58.0, 38.0)
_BASINS = np.array([LEFT_HELIX, (55.0, -130.0), (175.0, 175.0)])
_BASIN_ODDS = (0.86, 0.1, 0.04)
_CLOSEST_CONTACT = 0.26


@dataclass(frozen=True)
class Peptide:
    """Atoms as (residue, name), with ACE as residue 0 and NME as 10; bonds as pairs of indices."""

    atoms: list[tuple[int, str]]
    bonds: list[tuple[int, int]]
    xyz: np.ndarray

    @property
    def heavy(self) -> list[int]:
        return [i for i, (_, name) in enumerate(self.atoms) if name[0] != "H"]


def build(angles: np.ndarray) -> Peptide:
    """The peptide with these (φ, ψ), one row a residue, and trans peptide bonds."""
    xyz = [np.zeros(3), np.array([0.151, 0, 0]), np.array([0.214, 0.1057, 0])]
    atoms, bonds = [(0, "CH3"), (0, "C"), (0, "O")], [(0, 1), (1, 2)]

    def add(
        atom: tuple[int, str], chain: list[int], length: float, angle: float, turn: float
    ) -> int:
        atoms.append(atom)
        xyz.append(_place(np.array([xyz[i] for i in chain]), length, angle, turn))
        bonds.append((chain[-1], len(xyz) - 1))
        return len(xyz) - 1

    def add_methyl(residue: int, prefix: str, chain: list[int]) -> None:
        for number, turn in enumerate((180, 60, -60), start=1):
            add((residue, f"{prefix}{number}"), chain, 0.109, 109.5, turn)

    ca, c, o = 0, 1, 2
    add_methyl(0, "H", [o, c, ca])
    for residue in range(1, N_RESIDUES + 2):
        n = add((residue, "N"), [o, ca, c], 0.134, 116.5, 180)
        add((residue, "H"), [ca, c, n], 0.1, 119.5, 0)
        is_cap = residue > N_RESIDUES
        ca = add((residue, "C" if is_cap else "CA"), [ca, c, n], 0.146, 122.5, 180)
        if is_cap:
            add_methyl(residue, "H", [c, n, ca])
            break
        phi, psi = angles[residue - 1]
        for number, side in ((1, 120), (2, -120)):
            cb = add((residue, f"CB{number}"), [c, n, ca], 0.153, 109.0, phi + side)
            add_methyl(residue, f"HB{number}", [n, ca, cb])
        c = add((residue, "C"), [c, n, ca], 0.153, 111.0, phi)
        o = add((residue, "O"), [n, ca, c], 0.123, 120.8, psi + 180)
    return Peptide(atoms, bonds, np.array(xyz))


def helix(left: bool = True) -> Peptide:
    return build((1 if left else -1) * np.tile(LEFT_HELIX, (N_RESIDUES, 1)))


def starting_structure(run: int, rng: np.random.Generator) -> Peptide:
    """Runs 0 and 1 start from the two helices; the others from random mixtures without clashes."""
    if run < 2:
        return helix(left=run == 0)
    while True:
        # Handedness persists along the chain, as it does in the helices' intermediates.
        hands = rng.choice([-1, 1]) * np.cumprod(rng.choice([-1, 1], N_RESIDUES, p=(0.3, 0.7)))
        basins = rng.choice(_BASINS, N_RESIDUES, p=_BASIN_ODDS)
        peptide = build(hands[:, None] * basins + rng.normal(0, 8, basins.shape))
        if _closest_contact(peptide) > _CLOSEST_CONTACT:
            return peptide


def state_expressions() -> dict[str, str]:
    """A: residues 3–7 within 35° of the left-handed helix. B: its mirror image."""
    return {
        name: " and ".join(
            Ellipse((hand * LEFT_HELIX[0], hand * LEFT_HELIX[1]), 35**2).expression(
                (f"phi{residue}", f"psi{residue}")
            )
            for residue in range(3, 8)
        )
        for name, hand in (("A", 1), ("B", -1))
    }


def _closest_contact(peptide: Peptide) -> float:
    """Between heavy atoms of residues that are not neighbours."""
    xyz = peptide.xyz[peptide.heavy]
    residues = np.array([peptide.atoms[i][0] for i in peptide.heavy])
    apart = residues[:, None] - residues > 1
    return float(np.linalg.norm(xyz[:, None] - xyz, axis=-1)[apart].min())


def _place(chain: np.ndarray, length: float, angle: float, dihedral: float) -> np.ndarray:
    """The atom that follows three others with this bond length, bond angle and dihedral."""
    first, second, third = chain
    along = (third - second) / np.linalg.norm(third - second)
    normal = np.cross(second - first, along)
    normal /= np.linalg.norm(normal)
    bend, turn = np.radians([angle, dihedral])
    across = np.cos(turn) * np.cross(normal, along) + np.sin(turn) * normal
    return third + length * (np.sin(bend) * across - np.cos(bend) * along)
