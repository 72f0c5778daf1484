# Auto: the attack to use. It suits itself to the victim. For images of 64 pixels or more, add
# --model.method.surrogates public, which downloads three small networks to guide it.
model:
  method:
    class_path: Auto
  threat:
    class_path: Linf
    init_args:
      epsilon: 0.05
  budget: 10000
  count: all
