"""What `tune` has found on 64 episodes, by rule and arrival rate, for the suite's tasks."""

TUNED = {
    ("shortest-first", 50.0): {
        "price": 4.0,
        "wake_price": 0.52,
        "timer": 0.0,
        "reserve": 1.0,
        "files_power": 1.0,
        "tail_power": 1.5,
        "tail_offset": 0.075,
    },
    ("shortest-first", 150.0): {
        "price": 8.0,
        "wake_price": 0.2,
        "timer": 7.0,
        "reserve": 3.0,
        "files_power": 0.385,
        "tail_power": 1.15,
        "tail_offset": 0.0375,
    },
    ("max-weight", 50.0): {"price": 0.175, "wake_price": 2.86, "timer": 0.0, "reserve": 1.0},
    ("max-weight", 150.0): {"price": 1.0, "wake_price": 1.0, "timer": 2.0, "reserve": 3.0},
    ("always-on", 50.0): {
        "price": 16.0,
        "files_power": 0.592,
        "tail_power": 2.31,
        "tail_offset": 0.075,
    },
    ("always-on", 150.0): {
        "price": 8.0,
        "files_power": 0.325,
        "tail_power": 1.5,
        "tail_offset": 0.15,
    },
}
