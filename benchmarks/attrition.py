"""The attrition model on nine sets of hake tags, beside the growth fit, as whole processes."""

from common import ADMBPY, in_turn, line


def main() -> None:
    attrition, growth = in_turn(
        [*ADMBPY, "fit", "attrition", "example:hake_returns"], [*ADMBPY, "fit", "growth", "example:hake_tags"]
    )
    figures = f"{attrition:.2f} s / {growth:.2f} s"
    line("whole process, empty cache / the growth fit", figures, attrition / growth, at_most=2)


if __name__ == "__main__":
    main()
