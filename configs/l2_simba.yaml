# SimBA-DCT, a baseline.
model:
  method:
    class_path: SimBA
  threat:
    class_path: L2
    init_args:
      epsilon: 5.0
  budget: 10000
  count: all
