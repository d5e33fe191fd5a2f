"""Any text as plain ASCII that pdfLaTeX accepts, with no package and no choice of fonts."""

import re
import unicodedata

from pgest.text import visible

# XeLaTeX and LuaLaTeX can set any character. pdfLaTeX shows its code, as [U+4E2D].
DEFINITION = (
    r"\providecommand{\pgestchar}[1]{\ifdefined\Umathchar\char\string"
    r'"#1\relax\else{[}U+#1{]}\fi}'
)
_TEXT = """
\\ textbackslash  ~ textasciitilde  ^ textasciicircum  < textless  > textgreater  | textbar
† dag  ‡ ddag  § S  ¶ P  © copyright  £ pounds  … dots  – textendash  — textemdash
‘ textquoteleft  ’ textquoteright  “ textquotedblleft  ” textquotedblright
¡ textexclamdown  ¿ textquestiondown  ß ss  æ ae  Æ AE  œ oe  Œ OE  ø o  Ø O  ł l  Ł L  ı i
"""
_MATHS = """
α alpha  β beta  γ gamma  δ delta  ε varepsilon  ζ zeta  η eta  θ theta  ι iota  κ kappa  λ lambda
μ mu  ν nu  ξ xi  π pi  ρ rho  ς varsigma  σ sigma  τ tau  υ upsilon  φ varphi  χ chi  ψ psi
ω omega  Γ Gamma  Δ Delta  Θ Theta  Λ Lambda  Ξ Xi  Π Pi  Σ Sigma  Υ Upsilon  Φ Phi  Ψ Psi  Ω Omega
≥ geq  ≤ leq  ≠ neq  ≈ approx  ± pm  × times  ÷ div  · cdot  • bullet  ∞ infty  √ surd  ∈ in
→ rightarrow  ← leftarrow  ↑ uparrow  ↓ downarrow  ∑ Sigma  ∆ Delta
"""
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0327",
        "`'^~=u.\"rHvdc",
        strict=True,
    )
)
_COMMANDS = (
    {mark: rf"\{mark}" for mark in "#$%&_{}"}
    | {mark: rf"\{name}{{}}" for mark, name in re.findall(r"(\S) (\w+)", _TEXT)}
    | {mark: rf"\ensuremath{{\{name}}}" for mark, name in re.findall(r"(\S) (\w+)", _MATHS)}
    | dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο‐", "ABEZHIKMNOPTXo-", strict=True))
    | {
        "[": "{[}",  # after \\ a bracket or a star would be read as an argument
        "*": "{*}",
        "`": r"\`{}",
        "−": r"\ensuremath{-}",
        "⁄": "/",
        "°": r"\ensuremath{^\circ}",
        "′": r"\ensuremath{'}",
    }
)


def latex_text(text: str) -> str:
    text = unicodedata.normalize("NFC", visible(text).replace("\n", " "))
    return re.sub(r"([-',])(?=\1)", r"\1{}", "".join(map(_character, text)))  # -- is not a dash


def _character(mark: str) -> str:
    if mark in _COMMANDS or mark.isascii():
        return _COMMANDS.get(mark, mark)
    letter, *accents = list(unicodedata.normalize("NFD", mark))
    if letter.isascii() and letter.isalpha() and all(accent in _ACCENTS for accent in accents):
        for accent in accents:
            letter = rf"\{_ACCENTS[accent]}{{{letter}}}"
        return letter
    if (plain := unicodedata.normalize("NFKC", mark)) != mark:  # such as ², ½ and the µ of µg
        inner, kind = "".join(map(_character, plain)), unicodedata.decomposition(mark)
        if kind.startswith(("<super>", "<sub>")):
            return rf"\text{kind[1 : kind.index('>')]}script{{{inner}}}"
        return f" {inner}" if kind.startswith("<fraction>") else inner  # 1½ is not 11/2
    return rf"\pgestchar{{{ord(mark):04X}}}"
