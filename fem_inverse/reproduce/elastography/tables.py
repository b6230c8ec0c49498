"""Every legible result in the tables of the thesis. Six tables are lost from its text."""

from dataclasses import dataclass

# A line is one run, and "-" is not printed or not legible. The flow is Newton's, the
# blended one, pseudo-transient continuation with either Hessian, or the heavy ball with a friction
# and a gain. `calls` is the count of Hessians, where that is not the count of steps.
_RUNS = """
table example objective weight noise flow    integrator friction gain steps calls error   eigenvalue seconds
5.2   e1      mols      1e-6   0     newton  euler      -        -    13    -     -       0.1044     21.6
5.2   e1      mols      1e-6   0     ball    euler      2.02     1.02 -     -     -       0.0985     13.8
5.2   e2      mols      1e-6   0     newton  euler      -        -    13    -     -       0.0486     182.0
5.2   e2      mols      1e-6   0     ball    euler      2.02     1.02 -     -     -       0.0486     133.9
5.3   e1      eols      1e-6   0     newton  euler      -        -    13    -     -       0.1044     20.7
5.3   e1      eols      1e-6   0     ball    euler      2.02     1.02 -     -     -       0.0985     14.1
5.3   e2      eols      1e-6   0     newton  euler      -        -    12    13    -       0.0486     183.3
5.3   e2      eols      1e-6   0     ball    euler      2.02     1.02 -     -     -       -          134.4
5.4   e1      ee        1e-6   0     newton  euler      -        -    -     -     -       0.165      1.0
5.4   e1      ee        1e-6   0     ball    euler      2.02     1.02 -     -     -       0.165      1.0
5.4   e2      ee        1e-6   0     newton  euler      -        -    -     -     -       0.0917     3.0
5.4   e2      ee        1e-6   0     ball    euler      2.02     1.02 -     -     -       -          2.0
5.5   e1      ee        1e-6   0     ball    euler      2        2    1000  -     -       -          28.2
5.5   e1      ee        1e-6   0     ball    euler      2.03     1.03 7     -     -       -          1.05
5.5   e1      ee        1e-6   0     ball    euler      2.02     1.02 5     -     -       -          1.01
5.5   e1      ee        1e-6   0     ball    euler      2        1    7     -     -       -          1.07
5.5   e1      ee        1e-6   0     ball    euler      1        1    2557  -     -       -          88.2
5.5   e1      ee        1e-6   0     ball    euler      0.6      0.1  56    -     -       -          2.64
5.5   e1      ee        1e-6   0     ball    euler      0.1      0.1  10000 -     -       -          335.4
5.5   e1      ee        1e-6   0     ball    euler      0.4      0.06 73    -     -       -          3.74
6.1   s2      ols       1e-10  0     hybrid  -          -        -    14    -     0.0095  -          740.3
6.1   s2      ols       1e-9   0     adjoint -          -        -    12    -     0.0098  -          1348.7
6.1   s3      ols       1e-9   0     hybrid  -          -        -    9     -     0.0057  -          444.0
6.1   s3      ols       1e-9   0     adjoint -          -        -    8     -     0.0057  -          924.7
6.3   s1      mols      1e-7   0     ball    euler      0.6      0.1  58    52    -       3.89e-5    34.8
6.3   s1      mols      1e-7   0     ball    heun       0.6      0.11 63    57    -       4.01e-5    81.9
6.3   s1      mols      1e-7   0     ball    rk4        0.6      -    59    54    -       4.08e-5    153.8
6.3   s1      mols      1e-7   0     ball    adams      1.9      0.9  214   -     -       1.28e-4    227.4
6.4   s2      mols      1e-6   0     newton  euler      -        -    -     -     0.0041  9.10e-4    6.6
6.4   s2      mols      1e-6   0     newton  heun       -        -    23    -     0.0041  9.04e-4    31.4
6.4   s2      mols      1e-6   0     newton  rk4        -        -    18    -     0.0041  9.07e-4    51.9
6.4   s2      mols      1e-6   0     newton  adams      -        -    146   -     0.0041  9.07e-4    205.9
6.6   s3      mols      1e-5   0     blended euler      -        -    79    -     0.0079  1.7e-3     51.8
6.6   s3      mols      1e-5   0     blended heun       -        -    86    -     0.0079  1.7e-3     114.3
6.6   s3      mols      1e-5   0     blended rk4        -        -    84    -     0.0079  1.7e-3     224.3
6.6   s3      mols      1e-5   0     blended adams      -        -    113   -     0.0079  1.7e-3     160.7
6.7   s3      mols      1e-5   0     ball    euler      -        2.7  49    -     -       1.9e-3     27.9
6.7   s3      mols      1e-5   0     ball    heun       -        5.5  25    -     -       1.9e-3     34.4
6.7   s3      mols      1e-5   0     ball    rk4        -        5.6  19    -     -       1.8e-3     60.4
6.7   s3      mols      1e-5   0     ball    adams      -        -    246   -     -       4.34e-4    278.8
6.8   s1      ee        1e-9   0     newton  euler      -        -    6     -     7.4e-4  2.41e-4    3.7
6.8   s1      ee        1e-9   0     newton  heun       -        -    30    -     7.4e-4  2.41e-4    31.2
6.8   s1      ee        1e-9   0     newton  rk4        -        -    21    -     7.4e-4  2.41e-4    52.0
6.8   s1      ee        1e-9   0     newton  adams      -        -    123   -     7.4e-4  2.41e-4    140.1
6.10  s2      ee        1e-9   0     newton  euler      -        -    5     -     0.0014  1.8e-3     4.0
6.10  s2      ee        1e-9   0     newton  heun       -        -    22    -     0.0014  1.8e-3     23.6
6.10  s2      ee        1e-9   0     newton  rk4        -        -    15    -     0.0014  1.8e-3     39.4
6.10  s2      ee        1e-9   0     newton  adams      -        -    191   -     0.0014  1.8e-3     158.4
6.11  s2      ee        1e-9   0     ball    euler      2.02     1.02 5     -     -       1.8e-3     4.5
6.11  s2      ee        1e-9   0     ball    heun       2        2.1  -     -     -       1.8e-3     11.2
6.11  s2      ee        1e-9   0     ball    rk4        1.92     1.94 15    -     -       1.8e-3     39.7
6.11  s2      ee        1e-9   0     ball    adams      0.59     -    103   -     -       1.8e-3     145.7
6.13  s3      ee        1e-5   0     ball    euler      2.02     1.02 5     -     -       3.4e-3     3.8
6.13  s3      ee        1e-5   0     ball    heun       -        -    -     -     -       3.4e-3     7.0
6.13  s3      ee        1e-5   0     ball    rk4        2.29     -    13    -     -       3.4e-3     35.1
6.13  s3      ee        1e-5   0     ball    adams      0.61     -    102   -     -       3.4e-3     87.6
6.14  s2      mols      1e-2   0.05  newton  euler      -        -    -     -     0.6015  -          7.8
6.14  s2      mols      1e-4   0.01  newton  euler      -        -    -     -     0.1494  -          4.2
6.14  s2      mols      1e-6   0.001 newton  euler      -        -    8     -     0.0733  -          4.7
6.14  s2      ee        1e-2   0.05  newton  euler      -        -    6     -     0.9225  -          5.0
6.14  s2      ee        1e-4   0.01  newton  euler      -        -    7     -     0.2376  -          5.1
6.14  s2      ee        1e-6   0.001 newton  euler      -        -    -     -     0.0900  -          2.7
6.15  s2      mols      1e-2   0.05  newton  heun       -        -    39    -     0.6050  -          66.9
6.15  s2      mols      1e-4   0.01  newton  heun       -        -    38    -     0.1453  -          36.9
6.15  s2      mols      1e-6   0.001 newton  heun       -        -    25    -     0.0732  -          24.7
6.15  s2      ee        1e-2   0.05  newton  heun       -        -    40    -     0.9331  -          58.8
6.15  s2      ee        1e-4   0.01  newton  heun       -        -    37    -     0.1453  -          29
6.15  s2      ee        1e-6   0.001 newton  heun       -        -    27    -     0.0905  -          23.0
6.16  s2      mols      1e-2   0.05  newton  rk4        -        -    20    -     0.6003  -          73.4
6.16  s2      mols      1e-4   0.01  newton  rk4        -        -    20    -     0.1592  -          40.7
6.16  s2      mols      1e-6   0.001 newton  rk4        -        -    27    -     0.0675  -          59.7
6.16  s2      ee        1e-2   0.05  newton  rk4        -        -    21    -     0.8937  -          68.7
6.16  s2      ee        1e-4   0.01  newton  rk4        -        -    20    -     0.2452  -          38.1
6.16  s2      ee        1e-6   0.001 newton  rk4        -        -    19    -     0.0948  -          34.2
6.18  s2      ols       1e-6   0.05  newton  euler      -        -    5     -     0.1719  -          29.1
6.18  s2      ols       1e-7   0.01  newton  euler      -        -    7     -     0.0761  -          46.2
6.18  s2      ols       1e-8   0.001 newton  euler      -        -    10    -     0.0229  -          62.1
6.18  s2      ols       1e-9   1e-4  newton  euler      -        -    10    -     0.0078  -          72.8
6.18  s2      mols      1e-2   0.05  newton  euler      -        -    5     -     0.5982  -          3.9
6.18  s2      mols      1e-4   0.01  newton  euler      -        -    6     -     0.1516  -          4.7
6.18  s2      mols      1e-5   0.001 newton  euler      -        -    6     -     0.0342  -          4.6
6.18  s2      mols      1e-6   1e-4  newton  euler      -        -    7     -     0.0082  -          5.2
6.18  s2      ee        1e-3   0.05  newton  euler      -        -    2     -     1.0246  -          1.3
6.18  s2      ee        1e-4   0.01  newton  euler      -        -    2     -     0.2527  -          1.4
6.18  s2      ee        1e-5   0.001 newton  euler      -        -    2     -     0.0421  -          1.3
6.18  s2      ee        1e-6   1e-4  newton  euler      -        -    2     -     0.0094  -          1.3
6.19  s3      ols       1e-7   0.1   newton  euler      -        -    10    -     0.0322  -          58.1
6.19  s3      ols       1e-7   0.01  newton  euler      -        -    9     -     0.0309  -          55.8
6.19  s3      ols       1e-7   0.001 newton  euler      -        -    9     -     0.0311  -          55.5
6.19  s3      ols       1e-7   1e-4  newton  euler      -        -    9     -     0.0311  -          52.6
6.19  s3      mols      1e-4   0.1   newton  euler      -        -    9     -     0.0411  -          6.2
6.19  s3      mols      1e-5   0.01  newton  euler      -        -    6     -     0.0107  -          4.3
6.19  s3      mols      1e-5   0.001 newton  euler      -        -    6     -     0.0080  -          4.3
6.19  s3      mols      1e-5   1e-4  newton  euler      -        -    6     -     0.0079  -          4.3
6.19  s3      ee        1e-4   0.1   newton  euler      -        -    2     -     0.0441  -          0.85
6.19  s3      ee        1e-5   0.01  newton  euler      -        -    2     -     0.0123  -          0.87
6.19  s3      ee        1e-5   0.001 newton  euler      -        -    2     -     0.0051  -          0.87
6.19  s3      ee        1e-5   1e-4  newton  euler      -        -    2     -     0.0050  -          0.87
"""  # noqa: E501

ELASTIC_ERRORS = {"mols": (3.84e-4, 6.42e-3), "eols": (3.84e-4, 6.42e-3), "ee": (5.27e-5, 7.82e-5)}
"""Of both elastic examples with the weight 1e-6, from the text below Tables 5.2 to 5.4."""

_INTEGRATORS = {"euler": "Euler", "heun": "Heun", "rk4": "RK4", "adams": "Adams"}


@dataclass(frozen=True)
class Run:
    """A line of the tables."""

    table: str
    example: str
    objective: str
    weight: float
    noise: float
    flow: str
    integrator: str
    friction: float | None
    gain: float | None
    steps: float | None
    calls: float | None
    error: float | None
    eigenvalue: float | None
    seconds: float

    @property
    def method(self) -> str:
        if self.flow in ("hybrid", "adjoint"):
            return f"PTC with the {self.flow} Hessian"
        pair = ", ".join(f"{x:g}" if x else "?" for x in (self.friction, self.gain))
        flow = f"heavy ball ({pair})" if self.flow == "ball" else f"{self.flow.title()} flow"
        return f"{flow}, {_INTEGRATORS[self.integrator]}"

    @property
    def label(self) -> str:
        noise = f", noise {self.noise:g}" if self.noise else ""
        return f"Table {self.table}, {self.example}, {self.objective.upper()}{noise}, {self.method}"


def _parsed(line: str) -> Run:
    table, example, objective, weight, noise, flow, integrator, *rest = line.split()
    example = f"{'elastic' if example[0] == 'e' else 'scalar'} {example[1]}"
    friction, gain, steps, calls, error, eigenvalue = (
        None if x == "-" else float(x) for x in rest[:-1]
    )
    setting = table, example, objective, float(weight), float(noise), flow, integrator
    return Run(*setting, friction, gain, steps, calls, error, eigenvalue, float(rest[-1]))


RUNS = tuple(map(_parsed, _RUNS.strip().splitlines()[1:]))
