# Coordinate finite differences. Tiles of 16 pixels make a step cost 589 probes at 224 pixels.
model:
  method:
    class_path: FiniteDifferences
    init_args:
      tile: 16
  threat:
    class_path: L2
    init_args:
      epsilon: 5.0
  budget: 10000
  count: probes
