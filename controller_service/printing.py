"""The commands' results, for people."""

import numpy as np

from controller_service.game import Design, Strategy


def print_strategy(strategy: Strategy) -> None:
    for name in ("K1", "K2", "M", "F", "L", "C"):
        if (matrix := getattr(strategy, name)).size:
            print(f"{name:>2} = {np.array2string(matrix, precision=4, prefix='     ', max_line_width=110)}")


def print_design(design: Design) -> None:
    prediction = design.prediction
    removed = "no damage to remove" if prediction.damage_removed is None else f"{prediction.damage_removed:.1%}"
    print("d = v + K2 x;  u = -K1 x + M d + C z;  z+ = F z + L d\n")
    print_strategy(design.strategy)
    print(f"\nincentive        {design.incentive}, {'exact' if prediction.exact else 'not exact'}")
    print(f"gain             {prediction.gain:.4g}")
    print(f"spectral radius  {prediction.spectral_radius:.4f}")
    print(f"cost, honest     {prediction.honest_cost:.6g}")
    print(f"  undefended     {prediction.undefended_cost:.6g}")
    print(f"  defended       {prediction.defended_cost:.6g}")
    print(f"damage removed   {removed}")
