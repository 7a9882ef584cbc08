"""Two of the engineering models with `root` for their states, and the same states from SciPy."""

import numpy as np
import torch
from scipy import optimize
from torch import Tensor

from benchmarks.suites.engineering_parts import Plan
from benchmarks.suites.engineering_power import BUSES, LINES, AcPowerFlow
from benchmarks.suites.engineering_process import ReactorCooler
from torchrcc import root


class RootedReactorCooler(ReactorCooler):
    def water_temperature(self, hot: Tensor, cold_end: Tensor, mean_difference: Tensor) -> Tensor:
        def residual(hot_end: Tensor) -> Tensor:
            return (hot_end - cold_end) / torch.log(hot_end / cold_end) - mean_difference

        return hot - root(residual, start=0.5 * mean_difference, lower=0)

    def found_states(self, x: Plan, w: Tensor) -> np.ndarray:
        return self.states(x, w)[2].numpy()

    def states_by_scipy(self, x: Plan, w: Tensor) -> np.ndarray:
        hot, area, flow, transfer = map(float, (x["T1"], x["A"], x["F1"], w[1]))
        duty = 23260 * 45.36 * 0.9 - 45.36 * 167.4 * (hot - 333)
        cold_end = hot - duty / (167.4 * flow) - 300

        def residual(water: float) -> float:
            return duty - transfer * area * (hot - water - cold_end) / np.log((hot - water) / cold_end)

        return np.array(optimize.brentq(residual, 0, hot - 1e-9, xtol=1e-13))


class RootedPowerFlow(AcPowerFlow):
    def states(self, x: Plan, w: Tensor) -> tuple[Tensor, Tensor]:
        wanted_p, wanted_q = x["p"] / 100 @ BUSES[1:3] - w @ self.REAL_LOADS, -w @ self.REACTIVE_LOADS

        def flows(states: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            angle, voltage = torch.cat([states.new_zeros(1), states[:8]]), torch.cat([x["v"], states[8:]])
            real, reactive = self._terms(angle, voltage)
            return real.sum(-1), reactive.sum(-1), voltage

        def mismatch(states: Tensor) -> Tensor:
            p, q, _ = flows(states)
            return torch.cat([(wanted_p - p)[1:], (wanted_q - q)[3:]])

        return flows(root(mismatch, start=[0] * 8 + [1] * 6))[::2]

    def found_states(self, x: Plan, w: Tensor) -> np.ndarray:
        return torch.cat(self.states(x, w)).numpy()

    def states_by_scipy(self, x: Plan, w: Tensor) -> np.ndarray:
        """In complex voltages, with the currents of each line."""
        wanted = np.zeros(9, dtype=complex)
        wanted[1:3] = x["p"].numpy() / 100
        wanted[[4, 6, 8]] = -w.numpy() * np.array([0.9 + 0.3j, 1 + 0.35j, 1.25 + 0.5j])

        def flows(states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            size = np.r_[x["v"].numpy(), states[8:]]
            voltage, current = size * np.exp(1j * np.r_[0, states[:8]]), np.zeros(9, dtype=complex)
            for start, end, resistance, reactance, charging in LINES:
                for here, there in ((start - 1, end - 1), (end - 1, start - 1)):
                    through = (voltage[here] - voltage[there]) / complex(resistance, reactance)
                    current[here] += through + 0.5j * charging * voltage[here]
            return voltage * current.conj(), size

        def mismatch(states: np.ndarray) -> np.ndarray:
            missing = wanted - flows(states)[0]
            return np.r_[missing.real[1:], missing.imag[3:]]

        power, size = flows(optimize.root(mismatch, np.r_[np.zeros(8), np.ones(6)], tol=1e-13).x)
        return np.r_[power.real, size]
