"""The OpenMM engine. A frame is the positions, the velocities and the box, in nm and ps."""

import hashlib
import threading
from collections.abc import Mapping
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any

import numpy as np

from isi_lightning.datamodules.readers.units import as_option, parse_time
from isi_lightning.errors import InputError
from isi_lightning.sampling import openmm_inputs
from isi_lightning.sampling.engine import Engine

_FEWEST_STEPS, _ATOMS_PER_STEP = 25, 50
# Below this, the Reference platform is the fastest, as the others' overhead outweighs the forces.
_FEW_ATOMS = 100
_GPUS = ("CUDA", "HIP", "OpenCL")
_REFERENCE_RANDOMNESS = threading.Lock()  # that platform has one generator for all contexts
_WORKER = threading.local()


class OpenMMEngine(Engine):
    """Its starts are structure files or ``mdtraj.Trajectory`` objects, with all the atoms.

    Args:
        system, integrator: OpenMM's objects, or the XML files that ``XmlSerializer`` wrote.
        dt: the time between frames. By default 25 steps, or one for every 50 atoms if that is more.
        platform: by default the fastest for a system of this size.
        properties: the platform's, such as ``{"Precision": "mixed"}``.
    """

    def __init__(
        self,
        system: Any,
        integrator: Any,
        dt: str | None = None,
        platform: str | None = None,
        properties: Mapping[str, str] | None = None,
    ) -> None:
        self.system, built = openmm_inputs.serialised(system, "System")
        self.integrator, stepper = openmm_inputs.serialised(integrator, "Integrator")
        openmm_inputs.check_dynamics(built, stepper)
        self.n_atoms, step = built.getNumParticles(), openmm_inputs.plain(stepper.getStepSize())
        self.steps = max(_FEWEST_STEPS, self.n_atoms // _ATOMS_PER_STEP)
        if dt is not None:
            self.steps = _whole_steps(dt, step)
        self.dt = as_option(self.steps * step)
        self.is_periodic = built.usesPeriodicBoundaryConditions()
        self.platform = _platform(platform, self.n_atoms)
        self.properties, self.topology = dict(properties or {}), None

    @property
    def uses_gpu(self) -> bool:
        return self.platform in _GPUS

    def frames_from(self, starts: Any) -> np.ndarray:
        """Structures have no velocities, so these are drawn at the thermostat's temperature."""
        given = [starts] if isinstance(starts, str | Path) or hasattr(starts, "xyz") else starts
        context, frames = self._new_context(1), list[np.ndarray]()
        for structure, name in openmm_inputs.structures(given, context.getSystem()):
            if self.topology is None:
                self.topology = structure.topology
            for frame in structure:
                openmm_inputs.place(context, frame, name, seed=len(frames) + 1)
                frames.append(_frame_of(context))
        return np.array(frames, np.float32).reshape(len(frames), -1)

    def advance(self, starts: np.ndarray, n_frames: int, seed: int) -> np.ndarray:
        openmm = openmm_inputs.library()
        paths = np.full((len(starts), n_frames + 1, starts.shape[1]), np.nan, np.float32)
        paths[:, 0] = starts
        with _REFERENCE_RANDOMNESS if self.platform == "Reference" else nullcontext():
            context = self._context(seed)
            integrator = context.getIntegrator()
            for path in paths.reshape(*paths.shape[:2], -1, 3):
                start = path[0].astype(float)
                if self.is_periodic:
                    context.setPeriodicBoxVectors(*start[-3:])
                context.setPositions(start[: self.n_atoms])
                context.setVelocities(start[self.n_atoms : -3])
                try:
                    with np.errstate(over="ignore"):
                        for frame in path[1:]:
                            integrator.step(self.steps)
                            frame[:] = _frame_of(context)
                except openmm.OpenMMException as error:
                    if not any(sign in str(error).lower() for sign in ("nan", "box size")):
                        raise
        return paths

    def observe(self, frames: np.ndarray) -> Any:
        import mdtraj

        vectors = frames.reshape(len(frames), -1, 3)
        structures = mdtraj.Trajectory(vectors[:, : self.n_atoms], self.topology)
        if self.is_periodic:
            structures.unitcell_vectors = vectors[:, -3:]
        return structures

    def identity(self) -> dict[str, Any]:
        texts = {"system": self.system, "integrator": self.integrator}
        digests = {n: hashlib.sha256(text.encode()).hexdigest()[:16] for n, text in texts.items()}
        return super().identity() | digests | {"OpenMM, periodic": self.is_periodic}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"topology": None}  # workers only simulate

    def _context(self, seed: int) -> Any:
        """A GPU takes seconds to build one, so each worker keeps its own, with its first seed."""
        if not self.uses_gpu:
            return self._new_context(seed)
        key = self.system, self.integrator, self.platform, self.properties
        if getattr(_WORKER, "key", None) != key:
            _WORKER.context, _WORKER.key = self._new_context(seed), key
        return _WORKER.context

    def _new_context(self, seed: int) -> Any:
        openmm = openmm_inputs.library()
        system, integrator = map(openmm.XmlSerializer.deserialize, (self.system, self.integrator))
        rng = np.random.default_rng(seed)
        for part in (*openmm_inputs.integrators(integrator), *system.getForces()):
            with suppress(AttributeError):  # a stored seed would repeat the noise in every task
                part.setRandomNumberSeed(int(rng.integers(1, 2**31)))
        properties = self.properties
        if self.uses_gpu and (device := getattr(_WORKER, "device", None)) is not None:
            properties = properties | {"DeviceIndex": str(device)}
        try:
            platform = openmm.Platform.getPlatformByName(self.platform)
            return openmm.Context(system, integrator, platform, properties)
        except openmm.OpenMMException as error:
            raise InputError(f"OpenMM cannot run this system on {self.platform}: {error}") from None


def take_device(numbers: Any) -> None:
    """A pool's initialiser, which gives each worker the next GPU from a queue."""
    _WORKER.device = numbers.get()


def _frame_of(context: Any) -> np.ndarray:
    state = context.getState(getPositions=True, getVelocities=True)
    parts = state.getPositions(True), state.getVelocities(True), state.getPeriodicBoxVectors(True)
    return np.concatenate([part._value for part in parts])


def _whole_steps(dt: str, step: float) -> int:
    time, has_unit = parse_time(dt, "dt")
    steps = round(min(time / step, 2**31))
    if not has_unit or not steps or abs(steps * step - time) > 1e-6 * time:
        raise InputError(f"dt must be a time, and whole steps of {as_option(step)}, not {dt}")
    return steps


def _platform(name: str | None, n_atoms: int) -> str:
    kind = openmm_inputs.library().Platform
    found = [kind.getPlatform(i) for i in range(kind.getNumPlatforms())]
    names = [each.getName() for each in sorted(found, key=lambda each: each.getSpeed())]
    if name is not None and name not in names:
        raise InputError(f"OpenMM has no platform {name!r} here, only {', '.join(names)}")
    return name or ("Reference" if n_atoms < _FEW_ATOMS else names[-1])
