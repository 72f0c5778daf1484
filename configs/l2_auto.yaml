# Auto: the attack to use. It suits itself to the victim, and takes surrogates if you have any.
model:
  method:
    class_path: Auto
  threat:
    class_path: L2
    init_args:
      epsilon: 5.0
  budget: 10000
  count: all
