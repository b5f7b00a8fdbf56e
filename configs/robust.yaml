# vrhalpern train robust --config configs/robust.yaml
# These are the defaults.
seed: 0

data: digits            # any data with labels; without a test split, a fifth is held out
model: null             # resnet for images of 16 x 16 or more, and else mlp; also cnn, worst-group
hidden: 128
shift: null             # move pictures by up to this many pixels: a sixteenth of their side
flip: null              # mirror half of them: on for photographs

norm: linf              # or l2
epsilon: null           # with pixels from 0 to 1: 8/255 in colour, else 0.1; 0.5 for l2; for a table, in standard deviations
fixed: null             # a table's columns that cannot change, beside its categories: age,sex
attack: null            # halpern; also n-fgsm, pgd
attack_steps: null      # 1, or 3 for pgd
ramp: 100               # the steps over which epsilon rises
watch: true             # check on held-out samples, act on what shows, and keep the best model
audit_samples: null     # of the final audit: up to 2,000
loss: pgd               # or trades
awp: 0                  # weight perturbation, such as 0.005

minutes: null           # size the run to this time, in place of evaluations
evaluations: null       # 2e5; each one includes an attack
batch_size: 64

optimizer:
  name: vrhalpern-soap  # or vrhalpern-adam, adam, sgd, extra-adam, optimistic-adam
  lr: null              # 3e-3
