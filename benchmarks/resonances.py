"""Five modes of the cube, beside SLEPc's shift-and-invert. Each run has a process of its own."""

from common import CUBE_SIZE, in_child, print_table

# The size of the cells, the degree, the rounds, and whether the peer can afford it.
CASES = [(0.07, 1, 5, True), (CUBE_SIZE, 1, 2, True), (0.0165, 1, 1, False), (0.07, 2, 3, True)]


def main():
    rows = []
    for size, degree, rounds, has_peer in CASES:
        cells, seconds, peak = in_child(1, "modes", "ours", size, degree, rounds)
        theirs = in_child(1, "modes", "peer", size, degree, rounds) if has_peer else None
        ratios = [theirs[1], theirs[2] / 1e9, seconds / theirs[1]] if theirs else [""] * 3
        rows.append([cells, degree, seconds, peak / 1e9, *ratios])
    print_table(["Cells", "Degree", "Seconds", "GB", "Peer's seconds", "GB", "Time ratio"], rows)


if __name__ == "__main__":
    main()
