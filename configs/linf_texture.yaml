# Texture: the attack to use when there is no surrogate.
model:
  method:
    class_path: Texture
  threat:
    class_path: Linf
    init_args:
      epsilon: 0.05
  budget: 10000
  count: all
