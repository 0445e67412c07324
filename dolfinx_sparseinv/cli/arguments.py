"""The command's grammar. It imports nothing slow, so that ``--help`` returns at once."""

import argparse
import os
import re
from collections.abc import Sequence
from typing import Any, NoReturn

from .. import __version__
from . import values

_EXAMPLES = {
    "example": "  sparseinv example bar\n",
    "info": "  sparseinv info bar.msh\n",
    "solve": """\
  sparseinv solve bar.msh --potential xmin=1 --potential xmax=0 --tolerance 1e-3
  sparseinv solve bar.msh --scale 1e-3 --material copper=5.8e7 --material steel=1.4e6 \\
      --floating xmin=10 --interface steel=2e-9 --potential xmax=0 --output results
  sparseinv solve ball.msh --scale 1e-3 --axisymmetric --capacitance \\
      --potential ball=1 --potential ymin=0 --tolerance 1e-4
""",
    "homogenize": """\
  sparseinv homogenize cell.msh --periodic xmin,xmax --periodic ymin,ymax \\
      --material matrix=0.2 --material rod=10 --tolerance 1e-4
""",
    "line": """\
  sparseinv line section.msh --signal strip --ground boundary --material board=4.4 --material air=1
""",
    "modes": """\
  sparseinv modes guide.msh --scale 1e-3 --count 3 --material air=1 --material plug=2.1 \\
      --loss-tangent plug=4e-4 --metal boundary=5.8e7
  sparseinv modes cell.msh --scale 1e-6 --count 4 --material matrix=1 --material rod=8.9 \\
      --periodic xmin,xmax --periodic ymin,ymax --wavevector 3e6,0 --polarization out-of-plane
""",
    "sweep": """\
  sparseinv sweep microstrip.msh --scale 1e-3 --band 1e9,8e9,141 --material board=4.4 \\
      --material air=1 --pec strip --pec ground --absorbing boundary \\
      --port in:+z --port out:+z=50 --output results
  sparseinv sweep guide.msh --scale 1e-3 --band 8.2e9,12.4e9,43 --material air=1 \\
      --material plug=2.1 --wave-port in --wave-port out --metal boundary=5.8e7
""",
}

_NOTES = """
A TAG is a number or a name; a surface can also be xmin ... zmax, boundary, or a volume.
"sparseinv example NAME" writes the mesh NAME.msh of these examples.
PETSc options, such as -ksp_monitor or -pc_type lu, pass through.
"""

#: Flags whose value may start with a minus sign.
_TAKE_TAGS: tuple[str, ...] = ("--potential", "--floating", "--flux", "--material", "--matrix")
_TAKE_TAGS += ("--pec", "--port", "--absorbing", "--impedance", "--layer", "--conductivity")
_TAKE_TAGS += ("--passive-layer", "--probe", "--wave-port", "--metal", "--loss-tangent")
_TAKE_TAGS += ("--signal", "--ground", "--pmc", "--periodic", "--wavevector", "--interface")

_RELATIVE = (
    "a volume's relative permittivity (default 1): a number, a diagonal, or a tensor by rows"
)

_PETSC_OPTION = re.compile(r"-[A-Za-z]\w*_\w+|-info")

#: Flags that leave an abbreviation to an older flag, so that scripts which have it keep working.
_NEWER = {"--checkpoint", "--no-edge-correction", "--passive-layer", "--probe", "--tolerance"}
_NEWER |= {"--traceback", "--wave-port", "--metal", "--loss-tangent", "--pmc"}
_NEWER |= {"--periodic", "--polarization", "--wavevector", "--interface", "--axisymmetric"}
_NEWER |= {"--physics"}
_NEWER_IN_MODES = {"--port", "--absorbing", "--impedance", "--conductivity", "--layer"}


class _Parser(argparse.ArgumentParser):
    newer = _NEWER

    def error(self, message: str) -> NoReturn:
        raise ValueError(message)

    def _get_option_tuples(self, option_string: str) -> list[Any]:
        matches = super()._get_option_tuples(option_string)
        return [match for match in matches if match[1] not in self.newer] or matches


def _command(commands: Any, name: str, summary: str) -> argparse.ArgumentParser:
    parser = commands.add_parser(
        name,
        help=summary,
        description=summary,
        epilog=f"examples:\n{_EXAMPLES[name]}{_NOTES}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument(
        "mesh", metavar="MESH", help="a file of Gmsh, XDMF, VTK, Abaqus, Exodus, Elmer or others"
    )
    parser.add_argument(
        "--scale", type=values.number, default=1.0, metavar="F", help="metres per mesh unit"
    )
    parser.add_argument("--tag-array", metavar="NAME", help="the cell array that holds the tags")
    parser.add_argument("--facet-file", metavar="FILE", help="a second file, with the surfaces")
    parser.add_argument(
        "--refine", type=int, default=0, metavar="N", help="halve every edge N times, in parallel"
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object, in SI units")
    parser.add_argument(
        "--traceback", action="store_true", help="after an error, show where in the code it arose"
    )
    return parser


def _repeated(
    parser: argparse.ArgumentParser, flag: str, kind: Any, metavar: str, text: str
) -> None:
    parser.add_argument(flag, type=kind, action="append", default=[], metavar=metavar, help=text)


def _add_structure(command: argparse.ArgumentParser) -> None:
    """Add the flags of the walls, the ports and the media of waves."""
    _repeated(command, "--material", values.material, "TAG=EPS_R", _RELATIVE)
    _repeated(command, "--loss-tangent", values.assignment, "TAG=T", "a volume's loss tangent")
    _repeated(command, "--conductivity", values.material, "TAG=S", "a volume's conductivity in S/m")
    _repeated(command, "--pec", str, "TAG", "a perfectly conducting surface")
    _repeated(command, "--metal", values.assignment, "TAG=S", "a surface of a metal of so many S/m")
    _repeated(
        command,
        "--port",
        values.port,
        "TAG:+y[,TAG:-y][=OHMS]",
        "a port's parts, with the direction of E in each; +r is coaxial (default: 50 ohms)",
    )
    command.add_argument(
        "--wave-port",
        dest="port",
        type=values.wave_port,
        action="append",
        metavar="TAG[:+y][=MODES]",
        help="the end of a guide or a line, with the direction of its first mode's E",
    )
    _repeated(
        command,
        "--impedance",
        values.impedance,
        "TAG=R[,L[,C]]",
        "a sheet, per square; 0 leaves an element out",
    )
    _repeated(command, "--absorbing", str, "TAG", "a boundary that absorbs at normal incidence")
    _repeated(command, "--layer", str, "TAG", "a volume of the absorbing layer around a box")
    _repeated(
        command,
        "--passive-layer",
        str,
        "TAG",
        "a volume of a layer that cannot gain energy, of any shape",
    )
    command.add_argument(
        "--polarization",
        type=str.lower,
        choices=["in-plane", "out-of-plane"],
        help="of E, on triangles (default: in-plane)",
    )
    command.add_argument(
        "--no-edge-correction",
        dest="edge_correction",
        action="store_false",
        help="leave the cells at sharp edges of metal as they are",
    )


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="sparseinv",
        description="Conductances, capacitances, effective tensors, lines, resonances and "
        "S-parameters from a mesh.",
        epilog=f"examples:\n{''.join(_EXAMPLES.values())}{_NOTES}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"sparseinv {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    summary = "write one of the manual's meshes here, with the Gmsh script that made it"
    example = commands.add_parser("example", help=summary, description=summary)
    example.add_argument("mesh", metavar="NAME", help="bar, ball, cell, guide, microstrip, section")
    example.set_defaults(json=False, traceback=False)
    info = _command(commands, "info", "show a mesh's counts, extent, tags, bodies and cell quality")
    info.add_argument(
        "--degree", type=int, default=1, choices=[1, 2], help="2 keeps curved cells (default: 1)"
    )

    solve = _command(commands, "solve", "solve for currents or charges; other surfaces insulate")
    _repeated(solve, "--potential", values.assignment, "TAG=V", "an electrode at V volts")
    _repeated(
        solve,
        "--floating",
        values.floating,
        "TAG[=I]",
        "an electrode that feeds I amperes (default 0)",
    )
    _repeated(
        solve, "--flux", values.assignment, "TAG=J", "a current density into the mesh, in A/m^2"
    )
    _repeated(
        solve,
        "--material",
        values.material,
        "TAG=S[,SY,SZ]",
        "a volume's conductivity in S/m (default 1), or its tensor by rows; 0 insulates",
    )
    _repeated(
        solve,
        "--interface",
        values.resistance,
        "TAG=R",
        "a joint of R ohm m^2, or inf for a crack; on an electrode, its contact resistance "
        "(1/h for convection). "
        "With --capacitance, a film's thickness over its relative permittivity",
    )
    solve.add_argument(
        "--axisymmetric", action="store_true", help="revolve the triangles about the axis x = 0"
    )
    _repeated(
        solve, "--probe", values.point, "X,Y[,Z]", "also give the fields at a point, in metres"
    )
    solve.add_argument(
        "--formulation",
        default="dsp",
        type=str.lower,
        choices=["dsp", "mh", "sp", "vp", "dvp"],
        help="default: dsp",
    )
    solve.add_argument(
        "--matrix", metavar="TAG,TAG", help="also give the matrix of these electrodes"
    )
    physics = solve.add_mutually_exclusive_group()
    physics.add_argument(
        "--physics", choices=["heat", "groundwater"], help="label the results in these words"
    )
    physics.add_argument(
        "--capacitance",
        action="store_true",
        help="materials are relative permittivities, currents are charges",
    )
    solve.add_argument(
        "--bounds", action="store_true", help="also bound the value between two terminals"
    )
    solve.add_argument(
        "--tolerance",
        type=values.number,
        metavar="T",
        help="refine until that value, or the matrix, is guaranteed to this relative gap",
    )

    homogenize = _command(commands, "homogenize", "bound the effective tensor of a periodic cell")
    _repeated(
        homogenize,
        "--material",
        values.material,
        "TAG=S[,SY,SZ]",
        "a volume's coefficient in any unit (default 1), or its tensor by rows; 0 insulates",
    )
    homogenize.add_argument(
        "--tolerance", type=values.number, metavar="T", help="refine until the relative gap is this"
    )
    homogenize.add_argument(
        "--degree", type=int, default=2, choices=[1, 2], help="2 keeps curved cells (default: 2)"
    )
    homogenize.add_argument("--output", metavar="DIR", help="write the numbers and any mesh here")

    line = _command(commands, "line", "bound a line's impedance, from its cross-section")
    for flag, text in (("--signal", "a signal conductor"), ("--ground", "a part of the ground")):
        line.add_argument(flag, action="append", required=True, metavar="TAG", help=text)
    _repeated(line, "--material", values.material, "TAG=EPS_R", _RELATIVE)
    line.add_argument(
        "--tolerance",
        type=values.number,
        default=1e-4,
        metavar="T",
        help="refine until the impedance is guaranteed to this relative gap (default: 1e-4)",
    )
    line.add_argument("--output", metavar="DIR", help="write the numbers here")
    for command in (solve, homogenize, line):
        command.add_argument(
            "--max-cells",
            type=int,
            metavar="N",
            help="where to give up (default: what fits in memory)",
        )

    modes = _command(
        commands, "modes", "find resonances and Q; without --pec, other surfaces conduct"
    )
    modes.add_argument("--count", type=int, required=True, metavar="N", help="how many modes")
    modes.add_argument(
        "--near",
        type=values.number,
        metavar="HZ",
        help="find those closest to it (default: the lowest)",
    )
    modes.add_argument(
        "--wavevector", type=values.point, metavar="KX,KY[,KZ]", help="of a Bloch wave, in rad/m"
    )

    sweep = _command(commands, "sweep", "find S-parameters; other surfaces are magnetic walls")
    sweep.add_argument(
        "--band", type=values.band, required=True, metavar="LOW,HIGH,COUNT", help="in hertz"
    )
    sweep.add_argument("--drive", type=int, metavar="N", help="drive only this port, from 1")
    sweep.add_argument(
        "--tolerance",
        type=values.number,
        default=1e-4,
        metavar="T",
        help="stop once S has settled to this (default: 1e-4)",
    )
    sweep.add_argument(
        "--max-time", type=values.number, metavar="T", help="seconds that it may ring"
    )
    sweep.add_argument(
        "--checkpoint", metavar="DIR", help="save here now and then; the same command resumes"
    )
    for command in (modes, sweep):
        _add_structure(command)
    modes.newer = _NEWER | _NEWER_IN_MODES  # type: ignore[attr-defined]

    for command in (solve, homogenize, modes, sweep):
        _repeated(command, "--periodic", values.pair, "A,B", "two sides that a translation joins")
    for command in (line, modes, sweep):
        _repeated(command, "--pmc", str, "TAG", "a magnetic wall, such as a plane of symmetry")
    for command in (solve, modes, sweep):
        command.add_argument(
            "--method",
            default="hybrid",
            choices=["hybrid", "piecewise", "average"],
            help="of the inverse mass",
        )
        command.add_argument(
            "--degree",
            type=int,
            choices=[1, 2],
            help="2 keeps curved cells (default: 1; 2 in sweep, with --tolerance, losses or"
            " periodic modes)",
        )
        command.add_argument(
            "--output", metavar="DIR", help="write fields, numbers and a picture here"
        )
    return parser


def parse(words: Sequence[str]) -> tuple[argparse.Namespace, list[str]]:
    """Our arguments, and those for PETSc."""
    ours: list[str] = []
    petsc: list[str] = []
    may_be_value = False
    for word in words:
        # A flag of PETSc's may stand just before the command or the mesh.
        needed = word in _EXAMPLES or (os.path.isfile(word) and not any(map(os.path.isfile, ours)))
        is_option = bool(_PETSC_OPTION.fullmatch(word))
        is_value = may_be_value and not needed and not re.match(r"--?[A-Za-z]", word)
        if not is_value and re.match(r"-\.?\d", word) and ours and ours[-1] in _TAKE_TAGS:
            ours[-1] += f"={word}"  # argparse would take a negative number for an option
        else:
            (petsc if is_option or is_value else ours).append(word)
        may_be_value = is_option
    if ours[:1] == ["--traceback"]:
        ours = [*ours[1:], ours[0]]
    return _parser().parse_args(ours), petsc
