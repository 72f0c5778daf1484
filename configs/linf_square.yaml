# Square Attack, the usual baseline.
model:
  method:
    class_path: Square
  threat:
    class_path: Linf
    init_args:
      epsilon: 0.05
  budget: 10000
  count: all
