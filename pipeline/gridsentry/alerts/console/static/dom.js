// Making elements. Strings only ever become text nodes, so no name or note can be markup.

export const byId = (id) => document.getElementById(id);

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children.filter(Boolean));
  return node;
}

export const html = (tag, attributes = {}, ...children) =>
  filled(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** Unchanged text is left alone, or a screen reader would say it again. */
export function say(node, text, className = "") {
  if (node.textContent !== text) node.textContent = text;
  node.className = className;
}

/** Unchanged content is left alone, so that a selection in it survives. */
export function show(node, ...children) {
  const fresh = children.filter(Boolean);
  const same = (child, at) => child.isEqualNode(node.childNodes[at]);
  if (fresh.length !== node.childNodes.length || !fresh.every(same)) node.replaceChildren(...fresh);
}
