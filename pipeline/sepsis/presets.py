"""Bundles of ordinary settings."""

from typing import Any

# What the authors' release (github.com/rl-anon/POLAR-blind) does on MIMIC-III. docs/reproducing.md explains each line.
AUTHORS: dict[str, Any] = {
    "split_by": "trajectory",
    "cohort": {"alignment": "same_bin", "reward": "current_sofa"},
    "scaling": {"kind": "minmax", "before_split": True, "rewards": True},
    "polar": {
        "within_support": False,
        "units": "raw",
        "step_size": 80.0,
        "penalty": "variance",
        "rollout_noise": False,
        "past_actions": "levels",
        "histories": "observed",
        "n_splines": 7,
        "spline_degree": 3,
        "critic_ridge": 0.0,
        "gp": {
            "kernel": "matern52",
            "mean": "zero",
            "share_stages": False,
            "inducing_points": 10,
            "steps": 0,
            "variance": [0.2, 1.0, 5.0],
            "length_scale": [6.0, 18.0, 50.0],
            "noise": [1.0],
        },
    },
    "evaluation": {"behaviour": "forest_in_sample"},
}

# The question that a clinician would ask. docs/estimand.md explains it.
TRIAL: dict[str, Any] = {
    "cohort": {
        "eligibility": "time_zero",
        "antibiotics": "names",
        "features": "extended",
        "vasopressor_factors": "modern",
        "reward": "next_sofa_five_organs",
    },
    "avoid_hazards": True,
    "lead": "polar_anchored",
    "polar": {"support": 0.02},
}

PRESETS = {"authors": AUTHORS, "trial": TRIAL}

# The paper's Figure 3 (arXiv 2506.20406): weighted importance sampling after 20 iterations, on the authors' scale.
PUBLISHED_VALUES: dict[tuple[str, float | None], float] = {
    ("clinician", None): 2.090,
    ("uniform", None): 2.099,
    ("polar", 0.0): 2.288,
    ("polar", 5.0): 2.303,
    ("polar", 10.0): 2.312,
    ("polar", 20.0): 2.328,
    ("polar", 50.0): 2.191,
    ("dtr_q", None): 2.257,
    ("mopo", None): 2.223,
    ("milo", None): 2.164,
    ("ddqn", None): 2.134,
}
