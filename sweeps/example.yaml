# mmac sweep sweeps/example.yaml --data PATH/TO/cifar10
# docs/studies.md lists every key.
name: example
dataset: {name: cifar10}            # downloaded, unless `path` or --data gives it
model: {name: resnet10_slim, activation: relu}
train: {epochs: 3}
attacks:                            # a list in any field is a grid axis
  - {trigger: badnet, mapping: [all2one, one2one], poison_rate: 0.02}
  - {trigger: [chessboard, blend]}
  - {trigger: none}
seeds: [0, 1]                       # the last is kept from the search
defenses: [mmac, mmdf, mmbm]
repair: {steps: 120}                # fixed fields of RepairConfig
# grid: {repair.pi: [0.9, 0.99]}    # runs every combination on every victim, beside the search
search:
  trials: 12                        # 1 runs the defaults alone
  space:                            # any field of RepairConfig; a list is a choice
    lambda_schedule: [adaptive, constant, linear, cosine]
    lambda_init: {log_uniform: [0.01, 1]}
    alpha: {uniform: [1.01, 1.5]}
    pi: {uniform: [0.90, 0.99]}
    maxima_per_class: {int: [2, 50]}
