"""How noisy is an adaptive integrator? Measure it at three tolerances."""

from oscillator import simulate

from noise_estimation import estimate_noise

force = [-0.2, 0.6, 0.8, 0.4, 0.1, 0.1]
for tolerance in (1e-3, 1e-5, 1e-7):
    estimate = estimate_noise(lambda x, tolerance: simulate(x, tolerance)[0], force, args=tolerance)
    print(f"Tolerance {tolerance:g}: {estimate.report(table=tolerance == 1e-3)}\n")
