// pymdownx.arithmatex leaves each equation's LaTeX between \( \) or \[ \].
for (const equation of document.querySelectorAll(".arithmatex")) {
  const latex = equation.textContent.trim().slice(2, -2);
  katex.render(latex, equation, { displayMode: equation.tagName === "DIV" });
}
