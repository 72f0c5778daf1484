# The paper's ResNet-50, with its authors' preprocessing and 50 x 50 latent. An overlay:
#   --config linf_td --config paper/resnet50
model:
  victim:
    class_path: Timm
    init_args:
      name: resnet50.tv_in1k
      crop_pct: 1.0
      interpolation: bilinear
  tiles: 50
