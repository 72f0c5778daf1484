# Minimum-norm least squares, on NES's probes.
model:
  method:
    class_path: LeastSquares
    init_args:
      pairs: 5
      step_size: 0.3
      probe: 0.1
      loss: cross_entropy
  threat:
    class_path: L2
    init_args:
      epsilon: 5.0
  budget: 10000
  count: probes
