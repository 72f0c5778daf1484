# Square Attack, the usual baseline.
model:
  method:
    class_path: Square
  threat:
    class_path: L2
    init_args:
      epsilon: 5.0
  budget: 10000
  count: all
