# The paper's VGG16, with its authors' preprocessing and 50 x 50 latent. An overlay:
#   --config linf_td --config paper/vgg16_bn
model:
  victim:
    class_path: Timm
    init_args:
      name: vgg16_bn.tv_in1k
      crop_pct: 1.0
      interpolation: bilinear
  tiles: 50
