# RayS, the usual baseline for a victim that shows only labels.
model:
  method:
    class_path: RayS
  threat:
    class_path: Linf
    init_args:
      epsilon: 0.05
  budget: 10000
  count: all
