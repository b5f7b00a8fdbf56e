# vrhalpern train robust --config configs/robust.yaml
# These are the defaults.
format: 4
seed: 0

data: digits            # any data with labels; without a test split, a fifth is held out
model: mlp              # or cnn, worst-group
hidden: 128

norm: linf              # or l2
epsilon: null           # 0.1 for linf and 0.5 for l2, with pixels from 0 to 1; for a table, in standard deviations
attack_steps: 3         # of PGD in training
test_attack_steps: 20
loss: pgd               # or trades
awp: 0                  # weight perturbation, such as 0.005

minutes: null           # size the run to this time, in place of evaluations
evaluations: null       # 2e5; each one includes an attack
batch_size: 64

optimizer:
  name: vrhalpern-soap  # or vrhalpern-adam, adam, sgd, extra-adam, optimistic-adam
  lr: null              # 3e-3
