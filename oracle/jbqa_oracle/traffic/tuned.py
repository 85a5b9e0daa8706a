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
        "wake_price": 0.154,
        "timer": 5.0,
        "reserve": 3.0,
        "files_power": 0.769,
        "tail_power": 0.885,
        "tail_offset": 0.0102,
    },
    ("max-weight", 50.0): {"price": 0.228, "wake_price": 2.2, "timer": 0.0, "reserve": 1.0},
    ("max-weight", 150.0): {"price": 1.0, "wake_price": 1.0, "timer": 2.0, "reserve": 3.0},
    ("always-on", 50.0): {
        "price": 12.3,
        "files_power": 0.501,
        "tail_power": 2.31,
        "tail_offset": 0.115,
    },
    ("always-on", 150.0): {
        "price": 10.4,
        "files_power": 0.65,
        "tail_power": 1.15,
        "tail_offset": 0.0263,
    },
}
