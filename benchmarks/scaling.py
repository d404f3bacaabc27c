"""How the annealed solver's time and memory grow with the dimension."""

from tests.problems import games

from .report import in_a_new_process, publish, time_to

LIMIT = 150
FAMILIES = {
    "bilinear on boxes": (games.bilinear_boxes, (10, 25, 50, 100)),
    "ReLU networks": (games.convex_networks, (8, 16, 32, 50)),
    "values and membership": (games.black_box, (5, 10, 20, 30)),
}


def run(name, n):
    return time_to(FAMILIES[name][0](n), 1e-4, LIMIT, method="annealed", seed=0)


def rows():
    for name, (_, sizes) in FAMILIES.items():
        for n in sizes:
            _, seconds, peak, _ = in_a_new_process(run, name, n)
            yield [name, f"{n} + {n}", seconds, peak]


def main():
    publish("scaling", ["Game", "Dimensions", "Seconds to 1e-4", "Peak MB, with torch"], rows())
