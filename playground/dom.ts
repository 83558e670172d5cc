/** Helpers for building the page. Text is only ever set as text, never as HTML. */

export function byId<T extends Element = HTMLInputElement>(id: string): T {
  return document.querySelector<T>(`#${id}`)!;
}

export function create<Tag extends keyof HTMLElementTagNameMap>(
  tag: Tag,
  className: string,
  ...children: (Node | string)[]
): HTMLElementTagNameMap[Tag] {
  const element = document.createElement(tag);
  element.className = className;
  element.append(...children);
  return element;
}

/** Fills each `data-figure` cell under `root`. A figure that is undefined shows as a dash. */
export function showFigures(root: Element, figures: Record<string, string | undefined>): void {
  for (const cell of root.querySelectorAll<HTMLElement>("[data-figure]"))
    cell.textContent = figures[cell.dataset.figure!] ?? "–";
}
