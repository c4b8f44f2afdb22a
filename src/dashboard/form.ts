import { parametersOf } from '../api/arguments.js';
import { type Html, html, type Part } from '../lib/html.js';
import { hashOf } from '../lib/secrets.js';
import { type Desk, offers } from './desk.js';

/** One control. Its name is one of the command's arguments, `ARGUMENT.KEY` for one KEY=VALUE of that, or '-' for standard input. */
export interface Field {
  name: string;
  label: string;
  /** It is a tick box by itself where the argument is a flag, and a list where there are `options`. */
  type?: 'lines' | 'secret' | 'choices';
  options?: readonly (string | readonly [value: string, text: string])[];
  value?: string | number | null;
  placeholder?: string;
  required?: boolean;
}

export interface Form {
  command: string;
  /** Arguments that the page decides. */
  fixed?: Record<string, string | number | boolean>;
  fields?: Field[];
  button: string;
  /** What the button is about, for those who do not see the row that it is in. */
  subject?: string;
  tone?: 'primary' | 'danger';
  /** Where to go afterwards, if not back here. `:name` stands for the name in the result. */
  next?: string;
  /** What to say afterwards, where the command would print what the page shows anyway. */
  done?: string;
}

export const hidden = (name: string, value: Part): Html => html`<input type="hidden" name="${name}" value="${value}">`;

function control(desk: Desk, command: string, field: Field, typed: URLSearchParams | undefined): Html {
  const { name, label, type, placeholder } = field;
  const parameter = parametersOf(desk.command(command)).find(({ key }) => key === name);
  const values =
    typed && type !== 'secret' ? typed.getAll(name) : `${field.value ?? ''}`.split(type === 'choices' ? ',' : /$^/);
  const options = field.options?.map((each) => (typeof each === 'string' ? [each, each] : each));
  const tick = (value: string, text: string): Html =>
    html`<label class="tick"><input type="checkbox" name="${name}" value="${value}"${values.includes(value) && html` checked`}> ${text}</label>`;
  if (parameter?.kind === 'switch') return tick('true', label);
  if (type === 'choices')
    return html`<fieldset><legend>${label}</legend>${options?.map(([value = '', text = '']) => tick(value, text))}</fieldset>`;

  const required = (field.required ?? parameter?.required) && html` required`;
  const common = html`name="${name}" placeholder="${placeholder}" autocomplete="off" autocapitalize="off" spellcheck="false"${required}`;
  const choices = options?.map(
    ([value = '', text]) => html`<option value="${value}"${values[0] === value && html` selected`}>${text}</option>`,
  );
  if (choices) return html`<label>${label}<select name="${name}">${choices}</select></label>`;
  if (type === 'lines')
    return html`<label class="wide">${label}<textarea rows="3" ${common}>\n${values[0]}</textarea></label>`;
  return html`<label>${label}<input type="${type === 'secret' ? 'password' : 'text'}" value="${values[0]}" ${common}></label>`;
}

/** A form that runs one command. Someone who may not run that gets nothing. */
export function form(
  desk: Desk,
  { command, fixed = {}, fields = [], button, subject, tone, next, done }: Form,
): Html | false {
  if (!offers(desk, command)) return false;
  const id = hashOf(JSON.stringify([command, fixed, fields.map(({ name }) => name)])).slice(0, 8);
  const typed = desk.typed?.get('_form') === id ? desk.typed : undefined;
  const decided = Object.entries({
    _command: command,
    _form: id,
    _fixed: Object.keys(fixed).join(),
    ...(next && { _next: next }),
    ...(done && { _done: done }),
    ...fixed,
  });
  return html`<form method="post" action="${desk.url.pathname}${desk.url.search}" class="${fields.length > 0 ? 'fields' : 'alone'}">
${decided.map(([name, value]) => hidden(name, `${value}`))}${fields.map((field) => control(desk, command, field, typed))}
<button class="${tone}">${button}${subject && html`<span class="unseen"> ${subject}</span>`}</button></form>`;
}

/** A form for one of `set`'s settings, with what it means beside it. */
export function setting(desk: Desk, name: string, field: Field, about: string): Html | false {
  const fields = [{ ...field, name: `settings.${field.name}` }];
  const made = form(desk, {
    command: 'set',
    fixed: { name },
    fields,
    button: 'Save',
    subject: field.label,
    done: 'Saved.',
  });
  return made && html`<div class="setting">${made}<p class="quiet">${about}</p></div>`;
}

export function onOff(name: string, label: string, on: boolean): Field {
  return {
    name,
    label,
    options: [
      ['on', 'On'],
      ['off', 'Off'],
    ],
    value: on ? 'on' : 'off',
  };
}
