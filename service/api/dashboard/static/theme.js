// Light or dark: the system's choice, until the user makes their own.

const KEY = "motes.theme";
const system = matchMedia("(prefers-color-scheme: dark)");
const colours = new Map();

export function setUpTheme(toggle) {
  const usual = () => (system.matches ? "dark" : "light");
  const other = () => (document.documentElement.dataset.theme === "dark" ? "light" : "dark");
  const apply = () => {
    document.documentElement.dataset.theme = localStorage.getItem(KEY) ?? usual();
    toggle.textContent = other() === "dark" ? "Dark" : "Light";
    toggle.ariaLabel = `${toggle.textContent} theme`;
    colours.clear();
    dispatchEvent(new Event("theme"));
  };
  toggle.addEventListener("click", () => {
    if (other() === usual()) localStorage.removeItem(KEY);
    else localStorage.setItem(KEY, other());
    apply();
  });
  system.addEventListener("change", apply);
  apply();
}

/** A colour of base.css, in a form that plotly understands. */
export function colour(name, opacity = 1) {
  if (!colours.has(name)) {
    const probe = document.body.appendChild(document.createElement("i"));
    probe.style.color = `var(--${name})`;
    colours.set(name, getComputedStyle(probe).color.match(/[\d.]+/g).slice(0, 3).join(","));
    probe.remove();
  }
  return `rgba(${colours.get(name)},${opacity})`;
}
