# Texture: the attack to use when there is no surrogate.
model:
  method:
    class_path: Texture
  threat:
    class_path: L2
    init_args:
      epsilon: 5.0
  budget: 10000
  count: all
