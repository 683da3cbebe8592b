"""Questions about a problem or its solution, answered through the public interface."""

from .diagnosis import diagnose
from .observables import expectation, gate_fidelity, state_fidelity

__all__ = ["diagnose", "expectation", "gate_fidelity", "state_fidelity"]
