"use strict";

const dataOf = (element) => JSON.parse(element.querySelector("script").textContent);

function startDial(section) {
  const { stops, plain } = dataOf(section);
  const slider = section.querySelector("input");

  function entry(title, isNew) {
    const item = document.createElement("li");
    // Titles are users' text, so they never go through innerHTML.
    (isNew ? item.appendChild(document.createElement("mark")) : item).textContent = title;
    return item;
  }

  function show() {
    const stop = stops[slider.value];
    section.querySelector("output").textContent = stop.epsilon + (stop.best ? " (best)" : "");
    slider.setAttribute("aria-valuetext", stop.epsilon);
    section.querySelectorAll(".reading").forEach((tile, index) => {
      const [value, change] = stop.readings[index];
      tile.querySelector("strong").textContent = value;
      tile.querySelector("small").textContent = change;
    });
    section.querySelectorAll(".list").forEach((list, reader) => {
      const usual = new Set(stops[plain].lists[reader]);
      list.replaceChildren(...stop.lists[reader].map((title) => entry(title, !usual.has(title))));
    });
  }

  slider.addEventListener("input", show);
  show();
}

function draw(figure) {
  const { data, layout } = dataOf(figure);
  // On a touch screen, dragging must scroll the page and not zoom the figure.
  if (matchMedia("(pointer: coarse)").matches) layout.dragmode = false;
  const config = {
    responsive: true,
    displaylogo: false,
    modeBarButtons: [["toImage", "resetScale2d"]],
  };
  return Plotly.newPlot(figure.querySelector(".plot"), data, layout, config);
}

document.querySelectorAll("#dial").forEach(startDial);
Promise.all([...document.querySelectorAll("figure")].map(draw)).then(() => {
  document.body.dataset.drawn = "true";
});
