"""The study for a laptop: BadNet and chessboard victims on CIFAR-10, and a search of 12 trials."""

import mmac_ray

STUDY = mmac_ray.Study(
    name="cifar10-small",
    dataset={"name": "cifar10"},
    model={"name": "resnet10_slim"},
    attacks=[{"trigger": ["badnet", "chessboard"]}],
    repair={"recipe": "thorough"},
    search={"trials": 12, "early_stop": False},
)

if __name__ == "__main__":
    mmac_ray.main(STUDY)
