// Painting the grid on a canvas.

import { counted } from "./words.js";

// The room between nodes, in pixels, at which their names fit.
const ROOM_FOR_NAMES = 42;
const MOST_LABELS = 40;
const LONGEST_LABEL = 32;

const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`);
const short = (name) => (name.length > LONGEST_LABEL ? `${name.slice(0, LONGEST_LABEL - 1)}…` : name);
const font = (size, weight = 400) => `${weight} ${size}px system-ui, sans-serif`;

export function paint(canvas, site, { marks, alarmed, found, zoom, project }) {
  const { clientWidth: width, clientHeight: height } = canvas;
  [canvas.width, canvas.height] = [width * devicePixelRatio, height * devicePixelRatio];
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.textBaseline = "middle";
  const points = site.points.map(project);
  const room = zoom * Math.sqrt((width * height) / points.length);
  const isSeen = ([x, y]) => x > -20 && y > -20 && x < width + 20 && y < height + 20;
  const areas = site.areas.map(({ name, box: [left, top, wide, high] }) => {
    const [[x, y], [right, bottom]] = [project([left, top]), project([left + wide, top + high])];
    return { name, x, y, right, bottom, tones: alarmed.get(name) ?? [] };
  });

  areas.forEach((area) => paintArea(pen, area));
  paintLines(pen, site, points, room);
  paintNodes(pen, site, points, room, isSeen);
  areas.forEach((area) => paintTitle(pen, area));
  if (found >= 0) ring(pen, points[found], 14, "accent");
  const placed = marks.map((mark) => ({ ...mark, at: project(mark.point) }));
  paintMarks(pen, site, points, placed.filter((mark) => isSeen(mark.at)), width);
}

function stroke(pen, tone, width, dashes = []) {
  [pen.strokeStyle, pen.lineWidth] = [colour(tone), width];
  pen.setLineDash(dashes);
  pen.stroke();
}

function ring(pen, [x, y], radius, tone) {
  pen.beginPath();
  pen.arc(x, y, radius, 0, 2 * Math.PI);
  stroke(pen, tone, 2);
}

function segments(pen, points, lines) {
  pen.beginPath();
  for (const [start, end] of lines) {
    pen.moveTo(...points[start]);
    pen.lineTo(...points[end]);
  }
}

const worst = (tones, otherwise) => (tones.includes("critical") ? "critical" : (tones[0] ?? otherwise));

function paintArea(pen, { x, y, right, bottom, tones }) {
  pen.beginPath();
  pen.roundRect(x, y, right - x, bottom - y, 6);
  pen.fillStyle = colour("raised");
  pen.fill();
  stroke(pen, worst(tones, "rule"), tones.length ? 2 : 1);
}

/** It stays in view while any of the area does. */
function paintTitle(pen, { name, x, y, right, bottom, tones }) {
  if (right < 30 || bottom < 30) return;
  const left = Math.max(x, 0) + 8;
  const title = `Area ${short(name)}${tones.length ? ` · ${counted(tones.length, "alarm")}` : ""}`;
  [pen.font, pen.fillStyle] = [font(12, 600), colour(worst(tones, "dim"))];
  pen.fillText(title, left, Math.max(y, 0) + 13, right - left - 4);
}

function paintLines(pen, { lines, groups }, points, room) {
  const width = Math.min(0.4 + room / 70, 1.4);
  const closed = lines.filter((line) => line[2]);
  const isTie = ([start, end]) => groups[start] !== groups[end];
  segments(pen, points, closed.filter((line) => !isTie(line)));
  stroke(pen, "wire", width);
  segments(pen, points, closed.filter(isTie));
  stroke(pen, "wire", width * 0.8, [5, 4]);
}

function paintNodes(pen, { names, generators }, points, room, isSeen) {
  const radius = Math.min(0.8 + room / 26, 4);
  const dots = (some, size, tone) => {
    pen.beginPath();
    for (const [x, y] of some.filter(isSeen)) {
      pen.moveTo(x + size, y);
      pen.arc(x, y, size, 0, 2 * Math.PI);
    }
    pen.fillStyle = colour(tone);
    pen.fill();
  };
  dots(points, radius, "dim");
  dots(generators.map((bus) => points[bus]), radius * 1.4, "raised");
  stroke(pen, "dim", radius / 2.4);
  if (room < ROOM_FOR_NAMES) return;
  [pen.font, pen.fillStyle] = [font(room > 150 ? 13 : 10), colour("dim")];
  points.forEach((point, node) => {
    if (isSeen(point)) pen.fillText(short(names[node]), point[0] + radius + 3, point[1] - radius - 3);
  });
}

/** The first marks matter most: they are painted last, and have first claim on room for a label. */
function paintMarks(pen, { lines }, points, marks, width) {
  for (const { line, tone } of marks.filter((mark) => mark.line >= 0)) {
    segments(pen, points, [lines[line]]);
    stroke(pen, tone, 3);
  }
  [pen.font, pen.textAlign] = [font(17, 700), "center"];
  for (const { at, shape, tone, chosen } of [...marks].reverse()) {
    ring(pen, at, chosen ? 14 : 11, chosen ? "text" : tone);
    pen.fillStyle = colour("page");
    pen.fill();
    pen.fillStyle = colour(tone);
    pen.fillText(shape, ...at);
  }
  [pen.font, pen.textAlign] = [font(12, 600), "left"];
  const taken = marks.map(({ at: [x, y] }) => [x - 12, y - 10, 24]);
  const isFree = ([x, y, wide]) =>
    taken.every(([left, top, other]) => x > left + other || left > x + wide || Math.abs(top - y) >= 20);
  marks.slice(0, MOST_LABELS).forEach(({ name, at: [x, y], tone }, rank) => {
    const wide = pen.measureText(short(name)).width + 10;
    const spots = [[x + 17, y - 10], [x - 17 - wide, y - 10], [x - wide / 2, y + 17], [x - wide / 2, y - 37]]
      .map((spot) => [...spot, wide])
      .filter(([left, top]) => left > 0 && top > 0 && left + wide < width);
    const spot = spots.find(isFree) ?? (rank ? null : spots[0]);
    if (!spot) return;
    taken.push(spot);
    pen.fillStyle = colour(tone);
    pen.fillRect(...spot, 20);
    pen.fillStyle = colour("page");
    pen.fillText(short(name), spot[0] + 5, spot[1] + 11);
  });
}
