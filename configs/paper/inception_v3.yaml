# The paper's Inception v3, with its authors' preprocessing and 50 x 50 latent. An overlay:
#   --config linf_td --config paper/inception_v3
model:
  victim:
    class_path: Timm
    init_args:
      name: inception_v3.tv_in1k
      crop_pct: 1.0
      interpolation: bilinear
  tiles: 50
