# The attack that other networks guide. Here ResNet-18 guides an attack on ResNet-50; for three
# networks of our choice, add --model.method.surrogates public.
model:
  victim:
    class_path: Timm
    init_args:
      name: resnet50.a1_in1k
  method:
    class_path: Surrogate
    init_args:
      surrogates: [resnet18.a1_in1k]
  threat:
    class_path: L2
    init_args:
      epsilon: 5.0
  budget: 10000
  count: all
