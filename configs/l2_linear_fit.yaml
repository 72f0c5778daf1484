# LinearFit: for a victim that was trained to be robust. Auto chooses it where it suits.
model:
  method:
    class_path: LinearFit
  threat:
    class_path: L2
    init_args:
      epsilon: 5.0
  budget: 10000
  count: all
