# White-box: one step of epsilon along the true gradient.
model:
  method:
    class_path: FGSM
  threat:
    class_path: L2
    init_args:
      epsilon: 5.0
  budget: 10000
  count: all
