# NES, with the paper's settings.
model:
  method:
    class_path: NES
    init_args:
      pairs: 50
      step_size: 0.01
      probe: 0.1
      loss: cross_entropy
  threat:
    class_path: Linf
    init_args:
      epsilon: 0.05
  budget: 10000
  count: probes
