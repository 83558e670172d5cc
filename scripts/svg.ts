/** What the plots share. */

export const WIDTH = 720;
export const COLOURS = ["#0b7a70", "#c2570c", "#6d4fc2"];

export function label(text: string | number, x: number, y: number, anchor = "middle"): string {
  const escaped = String(text).replaceAll("&", "&amp;").replaceAll("<", "&lt;");
  return `<text x="${x}" y="${y}" text-anchor="${anchor}" fill="#333">${escaped}</text>`;
}

export function drawSvg(height: number, shapes: string[]): string {
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${height}" font-family="sans-serif" font-size="12">`,
    `<rect width="${WIDTH}" height="${height}" fill="#fff"/>`,
    ...shapes,
    "</svg>",
  ].join("\n");
}
