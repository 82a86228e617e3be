"use strict";
const data = JSON.parse(document.getElementById("data").textContent);
const COLOURS = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#7a5c00"];
const STATES = [["tracking", "#0072b2"], ["scale unknown", "#e69f00"], ["lost", "#d7191c"]];
const GRID = "#e1e5ea", ELLIPSOID = "#009e7388", LANDMARK = "#8a94a0";
const range = (count) => [...Array(count).keys()];
const roundDown = (value) => [5, 2, 1].map((n) => n * 10 ** Math.floor(Math.log10(value))).find((n) => n <= value * 1.001);
const short = (value) => String(+value.toPrecision(6));

function append(parent, tag, properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

function addKey(parent, entries) {
  for (const [name, colour] of entries) {
    const entry = append(parent, "span");
    append(entry, "i").style.background = colour;
    entry.append(name);
  }
}

function cleared(canvas) {
  canvas.width = canvas.clientWidth * devicePixelRatio;
  canvas.height = canvas.clientHeight * devicePixelRatio;
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  return Object.assign(pen, { font: "12px system-ui", fillStyle: "#55606e", lineJoin: "round", lineCap: "round" });
}

function stroke(pen, points, colour, width = 1, dashes = []) {
  Object.assign(pen, { strokeStyle: colour, lineWidth: width }).setLineDash(dashes);
  pen.beginPath();
  points.forEach(([x, y]) => pen.lineTo(x, y));
  pen.stroke();
}

function ticks(low, high, count) {
  const step = roundDown((high - low) / count), first = Math.ceil(low / step);
  return range(Math.floor(high / step) - first + 1).map((n) => (first + n) * step);
}

function chart({ title, times, series }) {
  const section = append(document.getElementById("charts"), "section");
  append(section, "h2", { textContent: title });
  addKey(append(section, "p", { className: "key" }), series.map(([name], n) => [name, COLOURS[n % COLOURS.length]]));
  const canvas = append(section, "canvas", { role: "img", ariaLabel: title });
  const values = series.flatMap(([, row]) => row), end = times.at(-1) || 1;
  const low = Math.min(0, ...values), high = Math.max(low + 1e-3, ...values);
  return () => {
    const pen = cleared(canvas), bottom = canvas.clientHeight - 20;
    const x = (time) => 52 + (time / end) * (canvas.clientWidth - 72);
    const y = (value) => bottom - ((value - low) / (high - low)) * (bottom - 8);
    pen.textAlign = "right";
    for (const value of ticks(low, high, 3)) {
      stroke(pen, [[x(0), y(value)], [x(end), y(value)]], GRID);
      pen.fillText(short(value), 46, y(value) + 4);
    }
    pen.textAlign = "center";
    for (const time of ticks(0, end, canvas.clientWidth / 200)) pen.fillText(`${short(time)} s`, x(time), bottom + 16);
    pen.fillStyle = "#d7191c26";
    for (const [from, to] of data.lost) pen.fillRect(x(from), 0, Math.max(x(to) - x(from), 1), bottom);
    series.forEach(([, row], n) => {
      const points = row.flatMap((value, i) => (value === null ? [] : [[x(times[i]), y(value)]]));
      stroke(pen, points, COLOURS[n % COLOURS.length], 1.5);
    });
  };
}

function pathView() {
  const canvas = document.getElementById("path"), all = [...data.path, ...data.truth];
  const [lows, highs] = [Math.min, Math.max].map((pick) => range(3).map((k) => pick(...all.map((point) => point[k]))));
  const size = Math.max(0.05, Math.hypot(...range(3).map((k) => highs[k] - lows[k]))), cell = roundDown(size / 6);
  const radii = data.ellipsoids.map((rows) => Math.hypot(...rows[3])).sort((a, b) => a - b);
  const enlarged = roundDown(Math.max(1, size / 25 / (radii[Math.floor(radii.length * 0.8)] || size)));
  const view = { turn: -0.5, tilt: 0.6, zoom: data.landmarks.length ? 0.7 : 1 };
  document.getElementById("scales").textContent =
    `Squares are ${short(cell)} m. Ellipsoids are ${enlarged > 1 ? `enlarged ${short(enlarged)} times` : "true to size"}.`;
  const truthKey = data.truth.length ? [["ground truth", "black"]] : [];
  addKey(document.getElementById("path-key"), [...STATES, ...truthKey, ["95% uncertainty", ELLIPSOID], ["landmarks", LANDMARK]]);

  function project(point) {
    const [x, y, z] = range(3).map((k) => point[k] - (lows[k] + highs[k]) / 2);
    const scale = (view.zoom * Math.min(0.8 * canvas.clientWidth, 1.3 * canvas.clientHeight)) / size;
    const across = x * Math.cos(view.turn) + y * Math.sin(view.turn), away = y * Math.cos(view.turn) - x * Math.sin(view.turn);
    const up = away * Math.sin(view.tilt) + z * Math.cos(view.tilt);
    return [canvas.clientWidth / 2 + scale * across, canvas.clientHeight / 2 - scale * up];
  }

  function draw() {
    const pen = cleared(canvas), line = (points, ...style) => stroke(pen, points.map(project), ...style);
    const [xs, ys] = range(2).map((k) => {
      const first = Math.floor(lows[k] / cell) - 1;
      return range(Math.ceil(highs[k] / cell) - first + 2).map((n) => (first + n) * cell);
    });
    for (const x of xs) line([[x, ys[0], lows[2]], [x, ys.at(-1), lows[2]]], GRID);
    for (const y of ys) line([[xs[0], y, lows[2]], [xs.at(-1), y, lows[2]]], GRID);
    pen.fillStyle = LANDMARK;
    for (const [x, y] of data.landmarks.map(project)) pen.fillRect(x - 1, y - 1, 2, 2);
    for (const [centre, ...axes] of data.ellipsoids) {
      line([centre, [centre[0], centre[1], lows[2]]], "#b9c1cb");
      axes.forEach((first, n) => {
        const at = (angle) => centre.map((c, k) => c + enlarged * (first[k] * Math.cos(angle) + axes[(n + 1) % 3][k] * Math.sin(angle)));
        line(range(33).map((step) => at((step * Math.PI) / 16)), ELLIPSOID);
      });
    }
    data.path.slice(1).forEach((point, n) => line([data.path[n], point], STATES[data.states[n + 1]][1], 4));
    line(data.truth, "black", 1.5, [5, 6]);
    const [x, y] = project(data.path[0]);
    pen.fillStyle = "black";
    pen.fillText("start", x - 34, y + 4);
  }

  function move(event, across, up, closer) {
    event.preventDefault();
    view.turn -= across;
    view.tilt = Math.min(Math.max(view.tilt + up, 0), Math.PI / 2);
    view.zoom = Math.min(Math.max(view.zoom * Math.exp(closer), 0.1), 100);
    draw();
  }
  const keys = { ArrowLeft: [-0.1, 0, 0], ArrowRight: [0.1, 0, 0], ArrowUp: [0, -0.1, 0], ArrowDown: [0, 0.1, 0], "+": [0, 0, 0.2], "-": [0, 0, -0.2] };
  canvas.onpointermove = (event) => event.buttons && move(event, event.movementX / 150, event.movementY / 150, 0);
  canvas.onwheel = (event) => move(event, 0, 0, -Math.sign(event.deltaY) * 0.15);
  canvas.onkeydown = (event) => keys[event.key] && move(event, ...keys[event.key]);
  return draw;
}

const drawings = [pathView(), ...data.charts.map(chart)];
window.onresize = () => drawings.forEach((draw) => draw());
window.onresize();
