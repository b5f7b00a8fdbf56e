# vrhalpern train gan --config configs/gan.yaml
# These are the defaults. Any of them can also be set on the command line, as in --optimizer.lr 1e-3.
format: 1
seed: 0

data: digits            # ring, mnist, fashion-mnist, cifar10, a folder of images or IDX files, a .npy or a .npz
image_size: null        # crop and resize to this square; null keeps the size (32 for a folder of images)

model: mlp              # or dcgan
hidden: 128
latent: null            # 32, or the size of a sample if that is smaller
loss: non-saturating    # or hinge, wgan-gp
gradient_penalty: 10    # for wgan-gp
spectral_norm: false    # on the critic

evaluations: 5e5        # the budget, in gradient evaluations of single samples
batch_size: 64
critic_lr_ratio: 1      # lower it if the critic learns a small data set by heart

optimizer:
  name: vrhalpern-adam  # or adam, alternating-adam, extra-adam, optimistic-adam
  lr: null              # 2e-3
