# White-box: one step of epsilon along the true gradient.
model:
  method:
    class_path: FGSM
  threat:
    class_path: Linf
    init_args:
      epsilon: 0.05
  budget: 10000
  count: all
